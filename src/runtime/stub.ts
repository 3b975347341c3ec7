// Where a call begins. Its way from here is
//
//   local-call.ts -> instance.ts                                     if the callee is in this process
//   remote-call.ts -> a Transport -> dispatcher.ts -> instance.ts    otherwise
import { currentScope, runInScope, type Scope } from "../component/scope.js";
import { show } from "../schema/value-error.js";
import { setOwn } from "../schema/values.js";
import type { CallStats, CallWatch } from "../telemetry/calls.js";
import type { Instance } from "./instance.js";
import { callLocally, streamLocally } from "./local-call.js";
import { completeRequest } from "./messages.js";
import type { Method } from "./program.js";
import { RemoteCall, type Target } from "./remote-call.js";
import { routeHash } from "./route-key.js";
import { isAsyncIterable, ScopedStream } from "./scoped-stream.js";
import type { Surroundings } from "./surroundings.js";

export type Stub = Readonly<Record<string, (...args: unknown[]) => unknown>>;

/** Where a component runs, as one replica sees it. */
export interface Whereabouts {
  /** All of its replicas. */
  readonly target: Target;
  /** The one in this process, if any, and this process's address among them. */
  readonly instance: Instance | undefined;
  readonly address: string | undefined;
  /** The way to `instance`, if even colocated calls are to be encoded. */
  readonly loopback: Target | undefined;
}

/** The object whose methods call a component. `caller` names its user in metrics. */
export function newStub(
  around: Surroundings,
  caller: string,
  methods: readonly Method[],
  callee: Whereabouts,
): Stub {
  const stub = {};
  for (const method of methods) {
    const one = new MethodStub(around, caller, method, callee);
    const call: Stub[string] = method.streamsResult
      ? (...args) => one.stream(args)
      : (...args) => one.call(args);
    setOwn(stub, method.name, call);
  }
  return stub;
}

class MethodStub {
  private readonly statsOf: ((remote: boolean) => CallStats) | undefined;

  constructor(
    private readonly around: Surroundings,
    caller: string,
    private readonly method: Method,
    private readonly callee: Whereabouts,
  ) {
    this.statsOf = around.observer?.edge(caller, method);
  }

  call(args: unknown[]): Promise<unknown> {
    let stats: CallStats | undefined;
    let watch: CallWatch | undefined;
    try {
      const scope = currentScope();
      const hash = this.prepare(args);
      const here = this.takerOf(hash);
      const isDirect = here !== undefined && !this.callee.loopback;
      stats = this.statsOf?.(!isDirect);
      if (!isDirect) {
        watch = stats?.watch(scope);
        return this.encoded(args, scope, hash, here, watch).result();
      }
      if (!stats || stats.skip(scope))
        return callLocally(this.around, here, this.method, args, scope, stats?.rethrow);
      watch = stats.watch(scope);
      return this.watched(args, here, watch);
    } catch (error) {
      if (watch) watch.fail(error);
      else if (stats) stats.errors.value++;
      return Promise.reject(error);
    }
  }

  /** Like a generator, a stream starts when it is first pulled. */
  stream(args: unknown[]): AsyncIterable<unknown> {
    const scope = currentScope();
    let watch: CallWatch | undefined;
    const open = (): AsyncIterable<unknown> => {
      const hash = this.prepare(args);
      const here = this.takerOf(hash);
      const isDirect = here !== undefined && !this.callee.loopback;
      watch = this.statsOf?.(!isDirect).watch(scope);
      if (isDirect) return streamLocally(this.around, here, this.method, args, watch?.scope ?? scope);
      return this.encoded(args, scope, hash, here, watch).stream();
    };
    return new ScopedStream(
      scope,
      open,
      () => watch?.end(),
      (error) => (watch ? watch.fail(error) : error),
    );
  }

  /** Checks and completes the arguments. Returns the hash of their routing key, if the method is routed. */
  private prepare(args: unknown[]): number | undefined {
    const { method } = this;
    if (method.input && !isAsyncIterable(args[method.input.index])) {
      throw new TypeError(`${method.fullName}: ${show(args[method.input.index])} is not an AsyncIterable.`);
    }
    if (method.rpc) args[0] = completeRequest(method.rpc, args[0]);
    return routeHash(method, args);
  }

  /** The instance in this process, if the call is for it. A routed call goes to its key's owner. */
  private takerOf(hash: number | undefined): Instance | undefined {
    const { instance, target, address } = this.callee;
    if (!instance || hash === undefined) return instance;
    const owner = target.balancer.pick(hash);
    return !owner || owner.route.address === address ? instance : undefined;
  }

  private encoded(
    args: unknown[],
    scope: Scope,
    hash?: number,
    here?: Instance,
    watch?: CallWatch,
  ): RemoteCall {
    const { around, method, callee } = this;
    if (here && here.state !== "serving") throw here.refusal(method);
    const target = (here && callee.loopback) ?? callee.target;
    return new RemoteCall(around, target, method, args, scope, hash, watch);
  }

  private watched(args: unknown[], here: Instance, watch: CallWatch): Promise<unknown> {
    const { scope } = watch;
    return watch.follow(runInScope(scope, () => callLocally(this.around, here, this.method, args, scope)));
  }
}
