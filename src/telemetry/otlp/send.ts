// Sends one export request, over HTTP or gRPC.
import { request as httpRequest } from "node:http";
import { request as httpsRequest } from "node:https";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { toProtobuf } from "./protobuf.js";
import type { Destination } from "./settings.js";

/** The statuses after which OTLP lets a client send the same request again. */
const RETRYABLE_HTTP = [429, 502, 503, 504];
const RETRYABLE_GRPC = [1, 4, 10, 11, 14, 15];
const GRPC_PATHS = {
  traces: "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
  metrics: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
};

/** The collector will not take this request, however often it is sent. */
export class Refused extends Error {}

export function send(to: Destination, request: object, signal: AbortSignal): Promise<void> {
  return to.protocol === "grpc" ? overGrpc(to, request, signal) : overHttp(to, request, signal);
}

async function overHttp(to: Destination, request: object, signal: AbortSignal): Promise<void> {
  const json = to.protocol === "http/json";
  const plain = json ? JSON.stringify(request) : toProtobuf(to.signal, request);
  const body = to.gzip ? await promisify(gzip)(plain) : plain;
  const headers = {
    ...to.headers,
    "content-type": json ? "application/json" : "application/x-protobuf",
    ...(to.gzip && { "content-encoding": "gzip" }),
  };
  const status = await new Promise<number>((resolve, reject) => {
    const options = { method: "POST", headers, signal, agent: false, ...to.tls };
    (to.url.startsWith("https:") ? httpsRequest : httpRequest)(to.url, options, (response) => {
      response.on("error", reject).on("end", () => resolve(response.statusCode ?? 0));
      response.resume();
    })
      .on("error", reject)
      .end(body);
  });
  if (status >= 200 && status < 300) return;
  throw new (RETRYABLE_HTTP.includes(status) ? Error : Refused)(`it answered with HTTP status ${status}`);
}

async function overGrpc(to: Destination, request: object, signal: AbortSignal): Promise<void> {
  const { Client, credentials, Metadata } = await import("@grpc/grpc-js");
  const url = new URL(to.url);
  const secure = url.protocol === "https:";
  const [ca, key, cert] = [to.tls.ca, to.tls.key, to.tls.cert].map((pem) => (pem ? Buffer.from(pem) : null));
  const client = new Client(
    `${url.hostname}:${url.port || (secure ? 443 : 80)}`,
    secure ? credentials.createSsl(ca, key, cert) : credentials.createInsecure(),
    { "grpc.default_compression_algorithm": to.gzip ? 2 : 0, "grpc.use_local_subchannel_pool": 1 },
  );
  try {
    const metadata = new Metadata();
    for (const [name, value] of Object.entries(to.headers)) metadata.set(name, value);
    const asIs = (bytes: Buffer): Buffer => bytes;
    signal.throwIfAborted();
    await new Promise<void>((resolve, reject) => {
      const body = toProtobuf(to.signal, request);
      const call = client.makeUnaryRequest(GRPC_PATHS[to.signal], asIs, asIs, body, metadata, (error) => {
        if (!error) resolve();
        else reject(RETRYABLE_GRPC.includes(error.code) ? error : new Refused(error.message));
      });
      signal.addEventListener("abort", () => call.cancel());
    });
  } finally {
    client.close();
  }
}
