// Sends one export request, over HTTP or gRPC.
import { request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest } from "node:https";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import { VERSION } from "../../component/version.js";
import { toProtobuf } from "./protobuf.js";
import type { Destination } from "./settings.js";

/** The statuses after which OTLP lets a client send the same request again. */
const RETRYABLE_HTTP = [429, 502, 503, 504];
const RETRYABLE_GRPC = [1, 4, 10, 11, 14, 15];
const USER_AGENT = `weaver-ts/${VERSION}`;
const GRPC_PATHS = {
  traces: "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
  metrics: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
};

/** The collector will not take this request, however often it is sent. */
export class Refused extends Error {}

/** The collector may take it later. */
export class Busy extends Error {
  /** What its Retry-After header asks for, which is seconds or a date. */
  readonly waitMs: number;

  constructor(message: string, retryAfter = "") {
    super(message);
    this.waitMs = /^\d+$/.test(retryAfter)
      ? Number(retryAfter) * 1000
      : Date.parse(retryAfter) - Date.now() || 0;
  }
}

export function send(to: Destination, request: object, signal: AbortSignal): Promise<void> {
  return to.protocol === "grpc" ? overGrpc(to, request, signal) : overHttp(to, request, signal);
}

async function overHttp(to: Destination, request: object, signal: AbortSignal): Promise<void> {
  const json = to.protocol === "http/json";
  const plain = json ? JSON.stringify(request) : toProtobuf(to.signal, request);
  const body = to.gzip ? await promisify(gzip)(plain) : plain;
  const headers = {
    "user-agent": USER_AGENT,
    ...to.headers,
    "content-type": json ? "application/json" : "application/x-protobuf",
    ...(to.gzip && { "content-encoding": "gzip" }),
  };
  const { statusCode: status = 0, headers: answer } = await new Promise<IncomingMessage>(
    (resolve, reject) => {
      const options = { method: "POST", headers, signal, agent: false, ...to.tls };
      (to.url.startsWith("https:") ? httpsRequest : httpRequest)(to.url, options, (response) => {
        response.on("error", reject).on("end", () => resolve(response));
        response.resume();
      })
        .on("error", reject)
        .end(body);
    },
  );
  if (status >= 200 && status < 300) return;
  const problem = `it answered with HTTP status ${status}`;
  throw RETRYABLE_HTTP.includes(status) ? new Busy(problem, answer["retry-after"]) : new Refused(problem);
}

async function overGrpc(to: Destination, request: object, signal: AbortSignal): Promise<void> {
  const { Client, credentials, Metadata } = await import("@grpc/grpc-js");
  const url = new URL(to.url);
  const secure = url.protocol === "https:";
  const [ca, key, cert] = [to.tls.ca, to.tls.key, to.tls.cert].map((pem) => (pem ? Buffer.from(pem) : null));
  const client = new Client(
    `${url.hostname}:${url.port || (secure ? 443 : 80)}`,
    secure ? credentials.createSsl(ca, key, cert) : credentials.createInsecure(),
    {
      "grpc.primary_user_agent": USER_AGENT,
      "grpc.default_compression_algorithm": to.gzip ? 2 : 0,
      "grpc.use_local_subchannel_pool": 1,
    },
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
