// The errors that the call path itself raises.
import { type Reason, RemoteCallError } from "../component/errors.js";
import type { Limits } from "../config/limits.js";
import type { Codec } from "../schema/codec.js";
import { ValueError } from "../schema/value-error.js";
import type { Method } from "./program.js";

/**
 * Creates an error at the moment it is thrown, so that its stack trace shows the code that awaits the
 * call.
 */
export type LazyError = () => unknown;

/**
 * The errors that real calls in this process failed with. An error that a fake created is not in this
 * set.
 */
const realCallErrors = new WeakSet<RemoteCallError>();

export function callError(
  method: Method,
  reason: Reason,
  mayHaveRun: boolean,
  detail: string,
  cause?: unknown,
): RemoteCallError {
  const message = `${method.fullName} did not complete (${reason}): ${detail}`;
  const error = new RemoteCallError(message, {
    reason,
    mayHaveRun,
    component: method.component,
    method: method.name,
    cause,
  });
  realCallErrors.add(error);
  return error;
}

export function abortDetail(reason: Reason, cause?: unknown): string {
  if (reason === "deadline") return "its deadline passed";
  if (reason === "cancelled") return "it was cancelled";
  return typeof cause === "string" ? cause : "the component stopped";
}

export function abortError(
  method: Method,
  reason: Reason,
  mayHaveRun: boolean,
  cause?: unknown,
): RemoteCallError {
  return callError(method, reason, mayHaveRun, abortDetail(reason, cause), cause);
}

/**
 * The error that a stream argument throws once its call has ended. Ending the stream normally would
 * make truncated input look complete.
 */
export function truncatedInputError(method: Method): LazyError {
  return () =>
    new DOMException(
      `${method.fullName} ended before its stream argument did. Finish reading it before the method returns.`,
      "AbortError",
    );
}

/**
 * Converts what a method threw into what its caller receives. A RemoteCallError from a nested call is
 * wrapped with `mayHaveRun: true`, because this method ran even if the nested call never started.
 */
export function errorForCaller(method: Method, thrown: unknown): unknown {
  if (!(thrown instanceof RemoteCallError)) return thrown;
  // A fake may throw a RemoteCallError for its own method, to simulate a failed call. Pass it on unchanged.
  const namesThisMethod = thrown.component === method.component && thrown.method === method.name;
  if (namesThisMethod && !realCallErrors.has(thrown)) return thrown;
  return callError(method, thrown.reason, true, thrown.message, thrown);
}

/**
 * Returns a promise that rejects with the error from `make`. The error is created only after V8 has
 * linked the promise to its awaiters, so that they appear in the async stack trace.
 */
export function rejectLazily(make: LazyError): Promise<never> {
  return Promise.resolve()
    .then()
    .then(() => {
      throw make();
    });
}

/** Returns a message with the size, the limit and its setting if `bytes` is over the limit. */
export function describeOverLimit(
  what: string,
  bytes: number,
  limit: number,
  setting: string,
): string | undefined {
  if (bytes <= limit) return undefined;
  return `${what} is ${bytes} bytes, and the limit is ${limit}. Send less, or raise ${setting} under [serviceweaver]`;
}

export function describeOversize(what: string, payload: Buffer, limits: Limits): string | undefined {
  return describeOverLimit(what, payload.length, limits.maxMessageBytes, "max_message_size");
}

/** Encodes a value to send. Throws a TypeError with the field's path if the value does not fit its type. */
export function encodeFor<T>(method: Method, codec: Codec<T>, value: T): Buffer {
  try {
    return codec.encode(value);
  } catch (error) {
    if (!(error instanceof ValueError)) throw error;
    throw new TypeError(
      `${method.fullName}: ${error.describe()}.`,
      "cause" in error ? { cause: error.cause } : {},
    );
  }
}

export function describeUndecodable(error: unknown): string {
  return error instanceof ValueError ? error.describe() : String(error);
}
