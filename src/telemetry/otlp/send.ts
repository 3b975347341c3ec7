// Sends one export request, over HTTP or gRPC.
import { request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest } from "node:https";
import { promisify } from "node:util";
import { gzip } from "node:zlib";
import type { ServiceError } from "@grpc/grpc-js";
import { VERSION } from "../../component/version.js";
import { partialSuccessOf, retryDelayMs } from "./answers.js";
import { toProtobuf } from "./protobuf.js";
import type { Destination } from "./settings.js";

/** The statuses after which OTLP lets a client send the same request again. */
const RETRYABLE_HTTP = [429, 502, 503, 504];
const RETRYABLE_GRPC = [1, 4, 10, 11, 14, 15];
const RESOURCE_EXHAUSTED = 8;
const MAX_ANSWER_BYTES = 64 * 1024;
const USER_AGENT = `weaver-ts/${VERSION}`;
const GRPC_PATHS = {
  traces: "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
  metrics: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
};

/** The collector will not take this request, however often it is sent. */
export class Refused extends Error {}

/** The collector may take it later, and asks for a pause of `waitMs`. */
export class Busy extends Error {
  constructor(
    message: string,
    readonly waitMs: number,
  ) {
    super(message);
  }
}

export function encode({ protocol, signal }: Destination, request: object): Buffer {
  return protocol === "http/json" ? Buffer.from(JSON.stringify(request)) : toProtobuf(signal, request);
}

/** Resolves to the collector's complaint, if it took the request with one. */
export async function send(to: Destination, body: Buffer, signal: AbortSignal): Promise<string | undefined> {
  const answer = await (to.protocol === "grpc" ? overGrpc : overHttp)(to, body, signal);
  return partialSuccessOf(answer, to.protocol === "http/json");
}

/** The header holds seconds or a date. */
function retryAfterMs(header = ""): number {
  return /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now() || 0;
}

async function overHttp(to: Destination, plain: Buffer, signal: AbortSignal): Promise<Buffer> {
  const body = to.gzip ? await promisify(gzip)(plain) : plain;
  const headers = {
    "user-agent": USER_AGENT,
    ...to.headers,
    "content-type": to.protocol === "http/json" ? "application/json" : "application/x-protobuf",
    ...(to.gzip && { "content-encoding": "gzip" }),
  };
  const options = { method: "POST", headers, signal, agent: false, ...to.tls };
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    (to.url.startsWith("https:") ? httpsRequest : httpRequest)(to.url, options, resolve)
      .on("error", reject)
      .end(body);
  });
  let answer = Buffer.alloc(0);
  for await (const chunk of response) {
    if (answer.length < MAX_ANSWER_BYTES) answer = Buffer.concat([answer, chunk]);
  }
  const { statusCode: status = 0 } = response;
  if (status >= 200 && status < 300) return answer;
  const problem = `it answered with HTTP status ${status}`;
  if (!RETRYABLE_HTTP.includes(status)) throw new Refused(problem);
  throw new Busy(problem, retryAfterMs(response.headers["retry-after"]));
}

/** RESOURCE_EXHAUSTED may be a request that is too large, so it is retried only if the collector says when. */
function grpcFailure({ code, message, metadata }: ServiceError): Error {
  const [details] = metadata.get("grpc-status-details-bin");
  const waitMs = Buffer.isBuffer(details) ? retryDelayMs(details) : undefined;
  const retryable = RETRYABLE_GRPC.includes(code) || (code === RESOURCE_EXHAUSTED && waitMs !== undefined);
  return retryable ? new Busy(message, waitMs ?? 0) : new Refused(message);
}

async function overGrpc(to: Destination, body: Buffer, signal: AbortSignal): Promise<Buffer> {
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
    return await new Promise<Buffer>((resolve, reject) => {
      const call = client.makeUnaryRequest(
        GRPC_PATHS[to.signal],
        asIs,
        asIs,
        body,
        metadata,
        (error, answer) => (error ? reject(grpcFailure(error)) : resolve(answer as Buffer)),
      );
      signal.addEventListener("abort", () => call.cancel());
    });
  } finally {
    client.close();
  }
}
