// Encodes whatever a method throws as tagged JSON, for a caller inside the deployment.
import type { ErrorClass } from "../component/component.js";
import { RemoteCallError, StatusError } from "../component/errors.js";
import { isFrameworkFrame, messageOf } from "../component/user-error.js";
import type { Codec } from "../schema/codec.js";
import { CodecError } from "../schema/converter.js";
import { type Fallback, fromTaggedJson, tagged, toTaggedJson } from "../schema/tagged-json.js";
import { isError, isPlainObject, setOwn } from "../schema/values.js";

/** A class in some component's `errors`. */
export interface ListedError {
  readonly type: ErrorClass;
  /** The full name of its protobuf message, and that message's codec. */
  readonly message: string;
  readonly fields: Codec;
}

/** An error as data. */
export interface ErrorParts {
  /** The nearest class that both sides know: a listed error's message name, or a built-in's name. */
  readonly type: string;
  readonly name: string;
  readonly message: string;
  /** A listed error's typed fields. */
  readonly typed?: Buffer;
  readonly fields?: object;
  /** Fields that are not enumerable, such as `cause` and `stack`. */
  readonly hidden?: object;
}

const BUILT_IN = new Map<string, { prototype: object }>(
  Object.entries({
    Error,
    AggregateError,
    DOMException,
    EvalError,
    RangeError,
    ReferenceError,
    SyntaxError,
    TypeError,
    URIError,
    RemoteCallError,
    StatusError,
  }),
);
const HIDDEN_FIELDS = ["stack", "cause", "code", "errors"];
/** What a StatusError got from an outside server. Not enumerable, so that it stays out of logs and JSON. */
const RECEIVED_FIELDS = ["trailers", "statusDetails"];

function defineNonEnumerable(error: object, key: string, value: unknown): void {
  Object.defineProperty(error, key, { value, writable: true, configurable: true, enumerable: false });
}

export class ErrorCodec {
  constructor(readonly listed: readonly ListedError[]) {}

  encode(thrown: unknown): Buffer {
    const fallback: Fallback = (value, convert) => {
      if (isError(value)) return tagged("error", convert(this.withFields(value)));
      // If the thrown value itself is an instance of some other class, keep its fields. An instance
      // nested inside an error is left out, because it is more often a socket or a request than data.
      if (value !== thrown) return undefined;
      return typeof value === "object" ? convert(readableFields(value as object)) : String(value);
    };
    try {
      return Buffer.from(JSON.stringify(toTaggedJson(thrown, fallback)));
    } catch {
      return this.encode(
        new Error(isError(thrown) ? messageOf(thrown) : "a value was thrown that cannot be read"),
      );
    }
  }

  /**
   * Restores what was thrown. Appends a line that names `method` to the stack trace, and then the
   * caller's frames.
   */
  decode(payload: Buffer, method: string): unknown {
    const thrown = fromTaggedJson(JSON.parse(payload.toString()), (_, parts) =>
      this.build(parts as ErrorParts),
    );
    if (Error.stackTraceLimit !== 0 && isError(thrown)) {
      const callerFrames = new Error().stack?.split("\n").slice(2) ?? [];
      const frames = callerFrames.filter(
        (frame) => !isFrameworkFrame(frame) && !frame.includes("node:internal"),
      );
      defineNonEnumerable(
        thrown,
        "stack",
        [thrown.stack, `    --- across the call to ${method} ---`, ...frames].join("\n"),
      );
    }
    return thrown;
  }

  /** The parts of an error that are safe to send to any caller: no stack, and only the declared fields. */
  summarize(error: Error): ErrorParts {
    const name = String(error.name);
    const message = String(error.message);
    for (
      let prototype = Object.getPrototypeOf(error);
      prototype;
      prototype = Object.getPrototypeOf(prototype)
    ) {
      const listed = this.listed.find(({ type }) => type.prototype === prototype);
      if (listed) return { type: listed.message, name, message, ...typedFields(listed, error) };
      // Compare by name, because under jest Node's own errors come from another realm.
      const type = prototype.constructor?.name;
      if (BUILT_IN.has(type)) return { type, name, message };
    }
    return { type: "Error", name, message };
  }

  /** Makes an error without running its constructor, whose parameters could be anything. */
  build({ type, name, message, typed, fields = {}, hidden = {} }: ErrorParts): Error {
    const listed = this.listed.find((known) => known.message === type);
    const error = type === "DOMException" ? new DOMException(message, name) : new Error(message);
    Object.setPrototypeOf(error, (listed?.type ?? BUILT_IN.get(type) ?? Error).prototype);
    if (type === "AggregateError") defineNonEnumerable(error, "errors", []);
    if (error.name !== name) defineNonEnumerable(error, "name", name);
    for (const [key, value] of Object.entries(hidden)) defineNonEnumerable(error, key, value);
    for (const [key, value] of Object.entries(fields)) setOwn(error, key, value);
    const declared = listed && typed ? decodeFields(listed, typed, error) : {};
    for (const [key, value] of Object.entries(declared as object)) setOwn(error, key, value);
    return error;
  }

  private withFields(error: Error): ErrorParts {
    const fields = readableFields(error);
    const hidden: Record<string, unknown> = {};
    for (const key of HIDDEN_FIELDS) {
      if (!(key in error) || Object.hasOwn(fields, key)) continue;
      // With stack traces turned off, a stack only repeats the message, and is slow to get.
      if (key === "stack" && Error.stackTraceLimit === 0) continue;
      hidden[key] = key === "cause" ? causeAsData(error.cause) : Reflect.get(error, key);
    }
    for (const key of error instanceof StatusError ? RECEIVED_FIELDS : []) {
      if (Object.hasOwn(error, key) && !Object.hasOwn(fields, key)) hidden[key] = Reflect.get(error, key);
    }
    const { type, name, message, typed } = this.summarize(error);
    return typed ? { type, name, message, typed, fields, hidden } : { type, name, message, fields, hidden };
  }
}

/** Copies the enumerable fields of `source`, skipping any field whose getter throws. */
function readableFields(source: object): object {
  const fields = {};
  for (const key of Object.keys(source)) {
    try {
      setOwn(fields, key, Reflect.get(source, key));
    } catch {}
  }
  return fields;
}

function causeAsData(cause: unknown): unknown {
  const isInstance = Object.prototype.toString.call(cause) === "[object Object]" && !isPlainObject(cause);
  return isInstance && !isError(cause) ? readableFields(cause as object) : cause;
}

function typedFields(listed: ListedError, error: Error): Partial<ErrorParts> {
  try {
    return { typed: listed.fields.encode(error) };
  } catch (failure) {
    // Send the error without its typed fields, rather than lose it because a field does not fit its type.
    return failure instanceof CodecError ? { message: withCodecFailure(error, failure) } : {};
  }
}

function decodeFields(listed: ListedError, typed: Buffer, error: Error): unknown {
  try {
    return listed.fields.decode(typed);
  } catch (failure) {
    if (!(failure instanceof CodecError)) throw failure;
    error.message = withCodecFailure(error, failure);
    return {};
  }
}

/** A value with a codec has no untyped form to fall back on, so the message says why it is missing. */
function withCodecFailure(error: Error, failure: CodecError): string {
  return `${error.message} (fields of this error were lost: ${failure.describe()})`;
}
