// Calls to a component in the same process. Nothing is encoded.
import { Lifetime } from "../component/lifetime.js";
import { runInScope, Scope } from "../component/scope.js";
import { abortError, inputCutOff, type LateError, rejectLate } from "./call-errors.js";
import type { Instance } from "./instance.js";
import type { Method } from "./program.js";
import { ScopedStream } from "./scoped-stream.js";
import type { Surroundings } from "./surroundings.js";

const pass = (value: unknown): unknown => value;
const rethrow = (error: unknown): never => {
  throw error;
};

/** Starts the Lifetime of a call, local or remote. Throws if the call is over before it begins. */
export function beginCall(
  around: Surroundings,
  method: Method,
  scope: Scope,
  defaultTimeoutMs = Infinity,
): Lifetime {
  const inherited = Math.min(scope.deadline, scope.call?.deadline ?? Infinity);
  const now = around.clock.now();
  const lifetime = new Lifetime(scope, now + (method.timeoutMs ?? Infinity), now + defaultTimeoutMs);
  if (inherited <= now) lifetime.abort("deadline");
  if (lifetime.reason) throw abortError(method, lifetime.reason, false, lifetime.cause);
  around.deadlines.add(lifetime);
  return lifetime;
}

/** The promise's rejection passes through `failed`, which must throw it on. */
export function callLocally(
  around: Surroundings,
  instance: Instance,
  method: Method,
  args: unknown[],
  scope: Scope,
  failed = rethrow,
): Promise<unknown> {
  if (instance.state !== "serving") throw instance.refusal(method);
  // Entering a scope costs more than the rest of the call, so do it only if the context changes.
  if (!scope.limited && !scope.response && method.timeoutMs === undefined && !method.streams) {
    return instance.call(method, args, pass, failed);
  }
  const call = new LocalCall(around, method, args, scope);
  return new Promise((resolve) => {
    call.onAbort = (error) => resolve(rejectLate(error).catch(failed));
    const settle = (succeeded: boolean, outcome: () => unknown): void => {
      if (call.lifetime.reason) return;
      call.lifetime.finish(succeeded);
      call.release();
      resolve(outcome());
    };
    runInScope(call.scope, () =>
      instance.call(
        method,
        args,
        (value) => settle(true, () => value),
        (error) => settle(false, () => Promise.reject(error).catch(failed)),
      ),
    );
  });
}

export function streamLocally(
  around: Surroundings,
  instance: Instance,
  method: Method,
  args: unknown[],
  scope: Scope,
): AsyncIterable<unknown> {
  if (instance.state !== "serving") throw instance.refusal(method);
  const call = new LocalCall(around, method, args, scope);
  const stream = instance.stream(method, args, call.scope, call.lifetime, () => call.release());
  call.onAbort = (error) => stream.abort(error);
  return stream;
}

/** A local call that can be cut short. */
class LocalCall {
  readonly lifetime: Lifetime;
  readonly scope: Scope;
  onAbort: ((error: LateError) => void) | undefined;
  private readonly input: ScopedStream | undefined;

  constructor(
    private readonly around: Surroundings,
    private readonly method: Method,
    args: unknown[],
    caller: Scope,
  ) {
    const lifetime = beginCall(around, method, caller);
    this.lifetime = lifetime;
    this.scope = new Scope(caller.owner, lifetime, caller.metadata, caller.relay);
    this.scope.trace = caller.trace;
    if (method.input) {
      const source = args[method.input.index] as AsyncIterable<unknown>;
      this.input = new ScopedStream(caller, () => source);
      args[method.input.index] = this.input;
    }
    lifetime.observer = {
      aborted: (reason, cause) => {
        this.input?.abort(() => lifetime.signal.reason);
        around.deadlines.remove(lifetime);
        this.onAbort?.(() => abortError(method, reason, true, cause));
      },
    };
  }

  release(): void {
    this.around.deadlines.remove(this.lifetime);
    if (!this.lifetime.reason) this.input?.abort(inputCutOff(this.method));
  }
}
