import { timeoutReason } from "./lifetime.js";
import { checkMetadata } from "./metadata.js";
import { monotonicMs, setMonotonicTimeout, toEpochMs } from "./monotonic-clock.js";
import { currentScope, type ResponseSink, runInScope, Scope } from "./scope.js";
import { suggest } from "./user-error.js";

/** The longest delay that `setTimeout` accepts. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

const OPTIONS = ["timeoutMs", "signal", "metadata", "detach", "onHeader", "onTrailer"];

/** The only `grpc-` key that a service may set. It holds the google.rpc.Status of an error. */
const STATUS_DETAILS = "grpc-status-details-bin";

/** What {@link withContext} adds to the calls made inside it. */
export interface ContextOptions {
  /** The time from now within which the calls must finish. It never extends an inherited deadline. */
  readonly timeoutMs?: number;
  /** Cancels the calls. */
  readonly signal?: AbortSignal;
  /** Added to the inherited metadata. Keys are lowercased; a key that ends in `-bin` holds base64. */
  readonly metadata?: Readonly<Record<string, string>>;
  /** Drops the inherited deadline and signal, for background work. */
  readonly detach?: boolean;
  /**
   * Gets each response header of the calls that `fn` makes itself, before the call settles or yields an
   * item. A `-bin` value is base64.
   */
  readonly onHeader?: (key: string, value: string) => void;
  /** Gets each response trailer of those calls, before the call settles or its stream ends. */
  readonly onTrailer?: (key: string, value: string) => void;
}

/** The call being served, with whatever {@link withContext} has added since. */
export interface CallContext {
  /** Aborts when the caller cancels or the deadline passes. */
  readonly signal: AbortSignal;
  /** The deadline in epoch milliseconds, if the call has a deadline. */
  readonly deadline: number | undefined;
  /** The metadata of every `withContext` up the chain of calls, and of an outside gRPC caller. */
  readonly metadata: Readonly<Record<string, string>>;
  /** Sets a response header, for an outside gRPC client or a caller's `onHeader`. */
  setHeader(key: string, value: string): void;
  /** Sets a response trailer, for an outside gRPC client or a caller's `onTrailer`. */
  setTrailer(key: string, value: string): void;
}

/**
 * Runs `fn`. Every call made inside it, to any depth and across processes, carries `options`.
 *
 * ```ts
 * await withContext({ timeoutMs: 500, metadata: { tenant: "acme" } }, () => refs.bank.withdraw("alice", 10));
 * ```
 */
export function withContext<T>(options: ContextOptions, fn: () => T): T {
  const { timeoutMs = Infinity, signal, detach } = options;
  if (typeof timeoutMs !== "number" || Number.isNaN(timeoutMs)) {
    throw new TypeError(`withContext: timeoutMs is ${String(timeoutMs)}. Give a number of milliseconds.`);
  }
  for (const key in options) {
    if (!OPTIONS.includes(key))
      throw new TypeError(`withContext: "${key}" is not an option. ${suggest(key, OPTIONS)}`);
  }
  if (signal && typeof signal.addEventListener !== "function") {
    throw new TypeError("withContext: signal is not an AbortSignal. Pass controller.signal.");
  }
  const outer = currentScope();
  let { metadata } = outer;
  if (options.metadata) {
    const added = Object.entries(options.metadata).map(([key, value]) => checkMetadata(key, value));
    metadata = Object.freeze({ ...metadata, ...Object.fromEntries(added) });
  }
  const scope = new Scope(outer.owner, detach ? undefined : outer.call, metadata, outer.response);
  scope.trace = outer.trace;
  scope.calleeResponse = responseListener(options, outer);
  if (!detach) {
    scope.deadline = outer.deadline;
    scope.signals = outer.signals;
  }
  if (timeoutMs !== Infinity) scope.deadline = Math.min(scope.deadline, monotonicMs() + Math.ceil(timeoutMs));
  if (signal) scope.signals = [...scope.signals, signal];
  return runInScope(scope, fn);
}

function responseListener({ onHeader, onTrailer }: ContextOptions, outer: Scope): ResponseSink | undefined {
  if (onHeader === undefined && onTrailer === undefined) return outer.calleeResponse;
  for (const [name, listener] of Object.entries({ onHeader, onTrailer })) {
    if (listener !== undefined && typeof listener !== "function")
      throw new TypeError(`withContext: ${name} is not a function. Pass (key, value) => { … }.`);
  }
  return (part, key, value) => {
    outer.calleeResponse?.(part, key, value);
    const listener = part === "header" ? onHeader : onTrailer;
    // In a microtask, so that a listener that throws does not throw into the transport or the callee.
    if (listener) runInScope(outer, () => queueMicrotask(() => listener(key, value)));
  };
}

/** Returns the context of the call being served. Outside a call it has no deadline and never aborts. */
export function context(): CallContext {
  const scope = currentScope();
  return {
    get signal() {
      scope.signal ??= combinedSignal(scope);
      return scope.signal;
    },
    get deadline() {
      const deadline = Math.min(scope.deadline, scope.call?.deadline ?? Infinity);
      return deadline === Infinity ? undefined : toEpochMs(deadline);
    },
    metadata: scope.metadata,
    setHeader: (key, value) => setResponse(scope, "header", key, value),
    setTrailer: (key, value) => setResponse(scope, "trailer", key, value),
  };
}

function setResponse(scope: Scope, part: "header" | "trailer", key: string, value: string): void {
  // Checked even when no caller will receive the entry, so that a bad key fails in every placement.
  const entry: [string, string] =
    part === "trailer" && key === STATUS_DETAILS
      ? [key, checkMetadata("details-bin", value)[1]]
      : checkMetadata(key, value);
  scope.response?.(part, ...entry);
}

function combinedSignal(scope: Scope): AbortSignal {
  const sources = scope.call ? [scope.call.signal, ...scope.signals] : [...scope.signals];
  if (scope.deadline !== Infinity) {
    // AbortSignal.timeout would not work: Node 20 garbage-collects a timeout signal that only
    // AbortSignal.any refers to.
    const timeout = new AbortController();
    const remainingMs = scope.deadline - monotonicMs();
    if (remainingMs <= 0) timeout.abort(timeoutReason());
    else if (remainingMs <= MAX_TIMER_MS)
      setMonotonicTimeout(() => timeout.abort(timeoutReason()), remainingMs).unref();
    sources.push(timeout.signal);
  }
  return sources.length === 1 ? (sources[0] as AbortSignal) : AbortSignal.any(sources);
}
