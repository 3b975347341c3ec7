// Encodes whatever a method throws as tagged JSON, for a caller inside the deployment.
import { RemoteCallError, StatusError } from "../component/errors.js";
import { isFrameworkFrame, messageOf } from "../component/user-error.js";
import { type Fallback, fromTaggedJson, tagged, toTaggedJson } from "../schema/tagged-json.js";
import { isError, isObject, isPlainObject, prototypesOf, setOwn, tryGet } from "../schema/values.js";
import type { ListedError } from "./errors/listed-error.js";

/** An error as data. */
export interface ErrorParts {
  /** The nearest class that both sides know: a listed error's message name, or a built-in's name. */
  readonly type: string;
  /** A listed error's place in the list. Classes that one function makes have one type, and so one message. */
  readonly index?: number;
  readonly name: string;
  readonly message: string;
  /** A listed error's typed fields. */
  readonly typed?: Buffer;
  readonly fields?: object;
  /** Fields that are not enumerable, such as `cause` and `stack`. */
  readonly hidden?: object;
  /** A listed error's fields whose keys are registered symbols, by the name of each symbol. */
  readonly symbols?: object;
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

function defineNonEnumerable(error: object, key: PropertyKey, value: unknown): void {
  Object.defineProperty(error, key, { value, writable: true, configurable: true, enumerable: false });
}

export class ErrorCodec {
  constructor(readonly listed: readonly ListedError[]) {}

  encode(thrown: unknown): Buffer {
    const fallback: Fallback = (value, convert) => {
      if (this.isError(value)) return tagged("error", convert(this.withFields(value)));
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

  /** Whether `value` is an error. An instance of a listed class counts, even if the class does not extend Error. */
  isError(value: unknown): value is Error {
    return isError(value) || (isObject(value) && typeof this.classOf(value) !== "string");
  }

  /** The nearest class of `error` that every process knows: a listed class, or the name of a built-in class. */
  classOf(error: object): ListedError | string {
    for (const prototype of prototypesOf(error)) {
      const listed = this.listed.find(({ type }) => type.prototype === prototype);
      // Compare by name, because under jest Node's own errors come from another realm.
      const name = prototype.constructor?.name;
      // Any nearer class wins over Symbol.hasInstance: a TypeError that a package has marked stays a TypeError.
      if (name === "Error") return this.claimantOf(error) ?? listed ?? name;
      if (listed || BUILT_IN.has(name)) return listed ?? name;
    }
    return this.claimantOf(error) ?? "Error";
  }

  /** The parts of an error that are safe to send to any caller: no stack, and only the declared fields. */
  summarize(error: Error, known = this.classOf(error)): ErrorParts {
    const name = String(error.name);
    const message = String(error.message);
    if (typeof known === "string") return { type: known, name, message };
    return { type: known.message, name, message, ...known.typedFields(error) };
  }

  /** Makes an error without running its constructor, whose parameters could be anything. */
  build({
    type,
    index = -1,
    name,
    message,
    typed,
    fields = {},
    hidden = {},
    symbols = {},
  }: ErrorParts): Error {
    const listed = this.listed[index] ?? this.listed.find((known) => known.message === type);
    const { prototype } = listed?.type ?? BUILT_IN.get(type) ?? Error;
    // The getters of a DOMException work only on an object that its constructor made.
    const isDomException = prototype === DOMException.prototype || prototype instanceof DOMException;
    const error = isDomException ? new DOMException(message, name) : new Error(message);
    Object.setPrototypeOf(error, prototype);
    const declared = listed && typed ? listed.decodeFields(typed, error) : {};
    listed?.initialize(error, { ...hidden, ...fields, ...declared });
    if (error instanceof AggregateError) defineNonEnumerable(error, "errors", []);
    if (tryGet(error, "name") !== name) defineNonEnumerable(error, "name", name);
    // A class may fix a property in place as it initializes the error.
    const settable = (values: object): [string, unknown][] =>
      Object.entries(values).filter(
        ([key]) => Object.getOwnPropertyDescriptor(error, key)?.configurable !== false,
      );
    for (const [key, value] of settable(hidden)) defineNonEnumerable(error, key, value);
    for (const [key, value] of settable(fields)) setOwn(error, key, value);
    for (const [key, value] of settable(declared)) {
      if (Object.hasOwn(hidden, key)) defineNonEnumerable(error, key, value);
      else setOwn(error, key, value);
    }
    for (const [key, value] of Object.entries(symbols)) defineNonEnumerable(error, Symbol.for(key), value);
    return error;
  }

  /** The listed class whose own `Symbol.hasInstance` accepts `error`. Of several, the one with its name. */
  private claimantOf(error: object): ListedError | undefined {
    const claimants = this.listed.filter((listed) => listed.claims(error));
    return claimants.find(({ type }) => type.name === tryGet(error, "name")) ?? claimants[0];
  }

  private withFields(error: Error): ErrorParts {
    const known = this.classOf(error);
    const listed = typeof known === "string" ? undefined : known;
    const fields = readableFields(error);
    const hidden: Record<string, unknown> = {};
    for (const key of [...HIDDEN_FIELDS, ...(listed?.hiddenKeys(error) ?? [])]) {
      if (!(key in error) || Object.hasOwn(fields, key)) continue;
      // With stack traces turned off, a stack only repeats the message, and is slow to get.
      if (key === "stack" && Error.stackTraceLimit === 0) continue;
      const value = tryGet(error, key);
      setOwn(hidden, key, key === "cause" ? this.causeAsData(value) : value);
    }
    for (const key of error instanceof StatusError ? RECEIVED_FIELDS : []) {
      if (Object.hasOwn(error, key) && !Object.hasOwn(fields, key)) hidden[key] = Reflect.get(error, key);
    }
    const { type, name, message, typed } = this.summarize(error, known);
    const parts = { type, name, message, fields, hidden };
    if (!listed) return parts;
    return { ...parts, index: this.listed.indexOf(listed), typed, symbols: registeredSymbolFields(error) };
  }

  private causeAsData(cause: unknown): unknown {
    const isInstance = Object.prototype.toString.call(cause) === "[object Object]" && !isPlainObject(cause);
    return isInstance && !this.isError(cause) ? readableFields(cause as object) : cause;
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

/** Only a symbol from `Symbol.for` is the same in another process. */
function registeredSymbolFields(error: Error): object {
  const entries = Object.getOwnPropertySymbols(error).flatMap((symbol) => {
    const key = Symbol.keyFor(symbol);
    const value = key === undefined ? undefined : tryGet(error, symbol);
    return value === undefined || typeof value === "function" ? [] : [[key, value]];
  });
  return Object.fromEntries(entries);
}
