// Converts errors to and from gRPC statuses with google.rpc.Status details, for callers outside the
// deployment. Such callers get an error's class, message and declared fields. They never get its stack, its
// cause or its other fields, which can hold anything.
import type { IncomingHttpHeaders } from "node:http2";
import {
  REASONS,
  type Reason,
  RemoteCallError,
  STATUS_NAMES,
  type Status,
  StatusError,
} from "../component/errors.js";
import { messageOf } from "../component/user-error.js";
import type { ErrorCodec } from "../runtime/error-codec.js";
import { systemClock } from "../runtime/platform.js";
import type { Method } from "../runtime/program.js";
import { type Failure, failure, type ToCaller } from "../runtime/transport.js";
import { Codecs } from "../schema/codec.js";
import { snakeCase } from "../schema/names.js";
import { object, STRING_MAP } from "./message-defs.js";
import { DETAILS_KEY, fromResponseHeaders } from "./metadata.js";

export { DETAILS_KEY };
/**
 * The trailer that names the method that the details describe. A server often forwards the status of a
 * downstream call. If those details say that the call never ran, the server's own method may still have
 * run.
 */
export const METHOD_KEY = "weaver-method";
const PUSHBACK_KEY = "grpc-retry-pushback-ms";
const TYPE_URL = "type.googleapis.com/";
const ERROR_INFO = "google.rpc.ErrorInfo";
/** The domains of an ErrorInfo: a call that did not complete, and an error that a method threw. */
const CALL_DOMAIN = "call.weaver-ts";
const APP_DOMAIN = "app.weaver-ts";

// Clients commonly refuse trailers over 8 KiB. The message is in the trailers twice: percent-encoded, which
// can triple its size, and within the details, which are base64.
const MAX_MESSAGE_BYTES = 900;
/** The limit on the percent-encoded message of a status without details, which has the message only once. */
const MAX_MESSAGE_ONLY_BYTES = 7000;
const MAX_LABEL_BYTES = 100;
const MAX_FIELDS_BYTES = 2048;

export const STATUSES: Record<Reason, Status> = {
  unavailable: "UNAVAILABLE",
  deadline: "DEADLINE_EXCEEDED",
  cancelled: "CANCELLED",
  overloaded: "RESOURCE_EXHAUSTED",
  denied: "PERMISSION_DENIED",
  "too-large": "RESOURCE_EXHAUSTED",
  protocol: "INTERNAL",
};

/** A status to send. `details` is a google.rpc.Status. */
export interface StatusParts {
  readonly code: number;
  readonly message: string;
  readonly details?: Buffer;
}

/** The status that a server ended a call with. */
export interface ServerStatus {
  readonly kind: "status";
  readonly code: number;
  readonly message: string;
  readonly trailers: IncomingHttpHeaders;
}

interface Detail {
  typeUrl: string;
  value: Buffer;
}
interface ErrorInfo {
  reason: string;
  domain: string;
  metadata: Record<string, string>;
}

const codecs = new Codecs({ "google.protobuf.Any": object({ typeUrl: "string", value: "buffer" }) });
const statusCodec = codecs.of<{ code: number; message: string; details: Detail[] }>(
  object({ code: "int32", message: "string", details: { type: "google.protobuf.Any", repeated: "list" } }),
);
const errorInfoCodec = codecs.of<ErrorInfo>(
  object({ reason: "string", domain: "string", metadata: STRING_MAP }),
);

function truncate(text: string, maxBytes: number): string {
  const bytes = Buffer.from(text.slice(0, maxBytes + 1));
  if (bytes.length <= maxBytes) return bytes.toString();
  return `${bytes.toString("utf8", 0, maxBytes - 3).replace(/\ufffd$/, "")}…`;
}

function upperSnake(text: string): string {
  return snakeCase(text, "error").toUpperCase().slice(0, 63);
}

export function codeOf(status: Status | "OK"): number {
  return STATUS_NAMES.indexOf(status);
}

function withDetails(code: number, text: string, info: ErrorInfo, ...others: Detail[]): StatusParts {
  const message = truncate(text, MAX_MESSAGE_BYTES);
  const details = [...others, { typeUrl: TYPE_URL + ERROR_INFO, value: errorInfoCodec.encode(info) }];
  return { code, message, details: statusCodec.encode({ code, message, details }) };
}

export function failureStatus(
  { reason, mayHaveRun, detail }: Failure,
  status = STATUSES[reason],
): StatusParts {
  const metadata = { mayHaveRun: String(mayHaveRun) };
  return withDetails(codeOf(status), detail, { reason: upperSnake(reason), domain: CALL_DOMAIN, metadata });
}

/** Converts what a call threw to a status. The errors of an existing .proto service get no details. */
export function toStatus(thrown: unknown, errors: ErrorCodec, isExistingService: boolean): StatusParts {
  const text = messageOf(thrown);
  if (thrown instanceof RemoteCallError)
    return failureStatus(failure(thrown.reason, thrown.mayHaveRun, text));
  const chosen = thrown instanceof StatusError ? codeOf(thrown.status) : 0;
  const code = chosen > 0 ? chosen : codeOf("UNKNOWN");
  if (isExistingService) {
    const message = truncate(text, MAX_MESSAGE_ONLY_BYTES);
    const fits = encodeURI(message).length <= MAX_MESSAGE_ONLY_BYTES;
    return { code, message: fits ? message : truncate(text, Math.floor(MAX_MESSAGE_ONLY_BYTES / 3)) };
  }
  const { type, name, typed } = errors.summarize(errors.isError(thrown) ? thrown : new Error());
  const info: ErrorInfo = {
    reason: upperSnake(name),
    domain: APP_DOMAIN,
    metadata: { type, name: truncate(name, MAX_LABEL_BYTES) },
  };
  const errorCode = Object(thrown).code;
  if (typeof errorCode === "string") info.metadata.code = truncate(errorCode, MAX_LABEL_BYTES);
  if (!typed || typed.length > MAX_FIELDS_BYTES) return withDetails(code, text, info);
  return withDetails(code, text, info, { typeUrl: TYPE_URL + type, value: typed });
}

/** Converts a server's error status to the call's last frame. */
export function fromStatus(status: ServerStatus, errors: ErrorCodec, method: Method): ToCaller {
  const frame = frameOf(status, errors, method);
  const pushback = status.trailers[PUSHBACK_KEY];
  if (frame.kind !== "failure" || pushback === undefined) return frame;
  // By gRFC A6, a value that is negative or is not a 32-bit integer forbids a retry.
  const isDelay = /^\d+$/.test(String(pushback)) && Number(pushback) < 2 ** 31;
  return { ...frame, retryAfterMs: isDelay ? Number(pushback) : Infinity };
}

function frameOf(
  { code, message, trailers }: ServerStatus,
  errors: ErrorCodec,
  { path, rpc }: Method,
): ToCaller {
  const isExistingService = rpc !== undefined;
  const status = (STATUS_NAMES[code] ?? "UNKNOWN") as Status;
  let details: Detail[] = [];
  const withTrailers = (error: Error): Buffer => errors.encode(attachTrailers(error, trailers, details));
  try {
    details = statusCodec.decode(Buffer.from(String(trailers[DETAILS_KEY] ?? ""), "base64")).details;
    const detail = (type: string | undefined): Buffer | undefined =>
      details.find(({ typeUrl }) => typeUrl === TYPE_URL + type)?.value;
    const info = errorInfoCodec.decode(detail(ERROR_INFO) ?? Buffer.alloc(0));
    const reason = REASONS.find((known) => upperSnake(known) === info.reason);
    if (info.domain === CALL_DOMAIN && reason) {
      // Remove the prefix, because the caller adds it again.
      const cause = message.replace(/^\S+ did not complete \([\w-]+\): /, "");
      return failure(reason, info.metadata.mayHaveRun !== "false" || trailers[METHOD_KEY] !== path, cause);
    }
    if (info.domain === APP_DOMAIN && !isExistingService) {
      const error = rebuildError(errors, status, message, info, detail(info.metadata.type));
      return { kind: "error", payload: withTrailers(error) };
    }
  } catch {
    // Treat unreadable details as absent. They may describe an error that the method threw, so it may have
    // run.
    if (!isExistingService) return failure(reasonOf(status), true, message);
  }
  if (isExistingService) {
    const error = rebuildError(errors, status, message, {
      metadata: { type: "StatusError", name: "StatusError" },
    });
    const payload = withTrailers(error);
    // By gRPC convention, UNAVAILABLE asks for a retry.
    if (status === "UNAVAILABLE") return { ...failure("unavailable", true, message), thrown: payload };
    return { kind: "error", payload };
  }
  if (status === "UNIMPLEMENTED") {
    return failure("denied", false, "the deployment does not expose it. Add it to expose under [grpc]");
  }
  if (status === "UNAUTHENTICATED") return failure("denied", false, message);
  return failure(reasonOf(status), true, message);
}

function attachTrailers(error: Error, trailers: IncomingHttpHeaders, details: Detail[]): Error {
  if (!(error instanceof StatusError)) return error;
  const statusDetails = details.map(({ typeUrl, value }) => ({
    $typeName: "google.protobuf.Any",
    typeUrl,
    value: new Uint8Array(value),
  }));
  for (const [key, value] of Object.entries({ trailers: fromResponseHeaders(trailers), statusDetails })) {
    // A listed class may declare a field of the same name.
    if (!Object.hasOwn(error, key)) Object.defineProperty(error, key, { value });
  }
  return error;
}

function reasonOf(status: Status): Reason {
  return REASONS.find((known) => STATUSES[known] === status) ?? "protocol";
}

function rebuildError(
  errors: ErrorCodec,
  status: Status,
  message: string,
  { metadata }: Pick<ErrorInfo, "metadata">,
  typed?: Buffer,
): Error {
  const { type = "Error", name = "Error", code } = metadata;
  // Do not rebuild an error as its own class without its fields: `instanceof` would promise fields that it
  // lacks.
  const unrestorable =
    type.includes(".") && !(typed && errors.listed.some((listed) => listed.message === type));
  const error = errors.build({
    type: unrestorable ? (status === "UNKNOWN" ? "Error" : "StatusError") : type,
    name,
    message,
    typed,
    fields: code === undefined ? {} : { code },
    hidden: { stack: `${name}: ${message}` },
  });
  return error instanceof StatusError ? Object.assign(error, { status }) : error;
}

/** A client's own deadline reaches the server as a cancellation, a moment before the server's timer. */
const DEADLINE_SLACK_MS = 20;

/** The reason to report for a call with this deadline that has just been aborted. */
export function abortReason(deadline: number): "deadline" | "cancelled" {
  return systemClock.now() >= deadline - DEADLINE_SLACK_MS ? "deadline" : "cancelled";
}
