// The interface between the call path and a network. A call is a CallRequest followed by frames in both
// directions, delivered in order. Retries, deadlines, flow control and codecs are all built on top of
// this interface, so a transport only carries frames and reports a lost connection. A large payload's
// memory is reused once its frame has been read: see large-buffers.ts.
import type { Reason } from "../component/errors.js";
import type { Metadata } from "../component/scope.js";
import type { CarriedContext } from "../telemetry/propagation.js";
import type { TraceHeaders } from "../telemetry/traces/trace-context.js";

export interface CallRequest extends TraceHeaders, CarriedContext {
  readonly kind: "call";
  /**
   * The method's index in the app. Replicas call only their own version, so both sides agree on the
   * index.
   */
  readonly method: number;
  readonly payload: Buffer;
  /** The time left until the deadline, or 0 if there is none. */
  readonly timeoutMs: number;
  readonly metadata: Metadata | undefined;
  /** Set at the callee if the call waited before it was read. `timeoutMs` then counts from this time. */
  readonly arrivedAt?: number;
}

/** The frames of a stream. An "error" holds what was thrown, by a stream or by a method. */
export type StreamFrame =
  | { readonly kind: "item"; readonly payload: Buffer }
  | { readonly kind: "end" }
  | { readonly kind: "error"; readonly payload: Buffer }
  | { readonly kind: "credit"; readonly bytes: number };

export type ToCallee =
  | StreamFrame
  | { readonly kind: "extend"; readonly timeoutMs: number }
  | { readonly kind: "cancel"; readonly reason: Reason };

/** The call did not complete. */
export interface Failure {
  readonly kind: "failure";
  readonly reason: Reason;
  readonly mayHaveRun: boolean;
  readonly detail: string;
  /**
   * The error that an external service returned, encoded as in an "error" frame. The caller throws it
   * if the call is not retried.
   */
  readonly thrown?: Buffer;
  /**
   * The time to wait before a retry, from a server's pushback or a connection's backoff. Infinity forbids
   * a retry.
   */
  readonly retryAfterMs?: number;
}

export type ToCaller =
  | StreamFrame
  | { readonly kind: "result"; readonly payload: Buffer }
  | {
      readonly kind: "metadata";
      readonly part: "header" | "trailer";
      readonly key: string;
      readonly value: string;
    }
  | Failure;

export function failure(reason: Reason, mayHaveRun: boolean, detail: string): Failure {
  return { kind: "failure", reason, mayHaveRun, detail };
}

/** Whether `frame` is the last frame that the caller receives for its call. */
export function isLast({ kind }: ToCaller): boolean {
  return kind === "result" || kind === "end" || kind === "error" || kind === "failure";
}

/** Returned for a "cancel" frame if the request had not been sent yet, so the call provably never ran. */
export const WITHDRAWN = Symbol("withdrawn");

/** Accepts calls. An endpoint is a replica's dispatcher, or a connection to a dispatcher. */
export interface Endpoint {
  /**
   * Starts a call, and returns a function that sends the call's later frames. `reply` gets exactly one
   * last frame, unless the call is cancelled or is lost without the transport noticing.
   */
  open(request: CallRequest, reply: (frame: ToCaller) => void): (frame: ToCallee) => unknown;
}

/** An Endpoint across a network. It reconnects by itself, and never replies before `open` returns. */
export interface Connection extends Endpoint {
  /**
   * Closes the connection after the calls in progress have ended. With `now`, fails those calls and
   * closes at once.
   */
  close(now: boolean): void;
  readonly closed: boolean;
}

export interface Transport {
  connect(address: string): Connection;
}

/** A connection within the process, for calls that must be encoded though they are colocated. */
export function loopback(endpoint: Endpoint): Endpoint {
  const soon = Promise.resolve();
  return {
    open(request, reply) {
      let send: (frame: ToCallee) => void;
      soon.then(() => {
        send = endpoint.open(request, (frame) => void soon.then(() => reply(frame)));
      });
      return (frame) => void soon.then(() => send(frame));
    },
  };
}
