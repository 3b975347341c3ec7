// Errors as gRPC statuses with google.rpc.Status details, for callers outside the deployment, and
// back again. They get an error's class, message and declared fields: never its stack, its cause
// or its other fields, which can hold anything.
import { type Metadata, type StatusObject, status } from "@grpc/grpc-js";
import { REASONS, type Reason, RemoteCallError, STATUS_NAMES, StatusError } from "../component/errors.js";
import { messageOf } from "../component/user-error.js";
import type { ErrorCodec } from "../runtime/error-codec.js";
import { failure, type ToCaller } from "../runtime/transport.js";
import { Codecs } from "../schema/codec.js";
import { snakeCase } from "../schema/names.js";
import { isError } from "../schema/values.js";
import { object, STRING_MAP } from "./message-defs.js";

const DETAILS_KEY = "grpc-status-details-bin";
const TYPE_URL = "type.googleapis.com/";
const ERROR_INFO = "google.rpc.ErrorInfo";
/** The domains of an ErrorInfo: a call that did not complete, and an error that a method threw. */
const CALL_DOMAIN = "call.weaver-ts";
const APP_DOMAIN = "app.weaver-ts";

// Clients commonly refuse trailers over 8 KiB. The message stands there twice: percent-encoded,
// which can triple it, and within the details, which are base64.
const MAX_MESSAGE_BYTES = 900;
const MAX_LABEL_BYTES = 100;
const MAX_FIELDS_BYTES = 2048;

const CODES: Record<Reason, status> = {
  unavailable: status.UNAVAILABLE,
  deadline: status.DEADLINE_EXCEEDED,
  cancelled: status.CANCELLED,
  overloaded: status.RESOURCE_EXHAUSTED,
  denied: status.PERMISSION_DENIED,
  "too-large": status.RESOURCE_EXHAUSTED,
  protocol: status.INTERNAL,
};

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

function clip(text: string, maxBytes: number): string {
  const bytes = Buffer.from(text.slice(0, maxBytes + 1));
  if (bytes.length <= maxBytes) return bytes.toString();
  return `${bytes.toString("utf8", 0, maxBytes - 3).replace(/\ufffd$/, "")}…`;
}

function upperSnake(text: string): string {
  return snakeCase(text, "error").toUpperCase().slice(0, 63);
}

/** The status for what a call threw. Its details are added to `trailers`. */
export function toStatus(thrown: unknown, errors: ErrorCodec, trailers: Metadata): StatusObject {
  let code = status.UNKNOWN;
  let info: ErrorInfo;
  const details: Detail[] = [];
  if (thrown instanceof RemoteCallError) {
    code = CODES[thrown.reason];
    info = {
      reason: upperSnake(thrown.reason),
      domain: CALL_DOMAIN,
      metadata: { mayHaveRun: String(thrown.mayHaveRun) },
    };
  } else {
    const { type, name, typed } = errors.summarize(isError(thrown) ? thrown : new Error());
    info = {
      reason: upperSnake(name),
      domain: APP_DOMAIN,
      metadata: { type, name: clip(name, MAX_LABEL_BYTES) },
    };
    const errorCode = Object(thrown).code;
    if (typeof errorCode === "string") info.metadata.code = clip(errorCode, MAX_LABEL_BYTES);
    if (thrown instanceof StatusError && STATUS_NAMES.indexOf(thrown.status) > 0)
      code = STATUS_NAMES.indexOf(thrown.status);
    if (typed && typed.length <= MAX_FIELDS_BYTES) details.push({ typeUrl: TYPE_URL + type, value: typed });
  }
  details.push({ typeUrl: TYPE_URL + ERROR_INFO, value: errorInfoCodec.encode(info) });
  const message = clip(messageOf(thrown), MAX_MESSAGE_BYTES);
  trailers.set(DETAILS_KEY, statusCodec.encode({ code, message, details }));
  return { code, details: message, metadata: trailers };
}

/** The last frame of a call that a gateway ended with an error status. */
export function fromStatus({ code, details: message, metadata }: StatusObject, errors: ErrorCodec): ToCaller {
  const details = readDetails(metadata);
  const detail = (type: string | undefined): Buffer | undefined =>
    details.find(({ typeUrl }) => typeUrl === TYPE_URL + type)?.value;
  try {
    const info = errorInfoCodec.decode(detail(ERROR_INFO) ?? Buffer.alloc(0));
    const reason = REASONS.find((known) => upperSnake(known) === info.reason);
    if (info.domain === CALL_DOMAIN && reason)
      return failure(reason, info.metadata.mayHaveRun !== "false", message);
    if (info.domain === APP_DOMAIN) {
      const { type = "Error", name = "Error", code: errorCode } = info.metadata;
      const typed = detail(type);
      // Without its fields an error is not of its class, whatever `instanceof` would say.
      const isStatus = code !== status.UNKNOWN || type === "StatusError";
      const unrestorable =
        type.includes(".") && !(typed && errors.listed.some((listed) => listed.message === type));
      const error = errors.build({
        type: unrestorable ? (isStatus ? "StatusError" : "Error") : type,
        name,
        message,
        typed,
        fields: errorCode === undefined ? {} : { code: errorCode },
        hidden: { stack: `${name}: ${message}` },
      });
      if (error instanceof StatusError) Object.assign(error, { status: STATUS_NAMES[code] });
      return { kind: "error", payload: errors.encode(error) };
    }
  } catch {
    // Details that cannot be read count as none.
  }
  if (code === status.UNIMPLEMENTED) {
    return failure("denied", false, "the deployment does not expose it. Add it to expose under [grpc]");
  }
  if (code === status.UNAUTHENTICATED) return failure("denied", false, message);
  if (code === status.RESOURCE_EXHAUSTED)
    return failure("too-large", true, `${message}. See max_message_size`);
  return failure(REASONS.find((known) => CODES[known] === code) ?? "protocol", true, message);
}

function readDetails(trailers: Metadata): Detail[] {
  try {
    return statusCodec.decode(trailers.get(DETAILS_KEY)[0] as Buffer).details;
  } catch {
    return [];
  }
}
