// Every call begins in a stub. From here it passes through:
//
//   local-call.ts -> instance.ts                                     if the callee is in this process
//   remote-call.ts -> a Transport -> dispatcher.ts -> instance.ts    otherwise
import { SpanKind } from "@opentelemetry/api";
import { currentScope, runInScope, type Scope } from "../component/scope.js";
import { show } from "../schema/value-error.js";
import { setOwn } from "../schema/values.js";
import { type CallMeasurement, type CallStats, spanStartFor } from "../telemetry/calls.js";
import { sdk } from "../telemetry/sdk/registry.js";
import { runInSdkSpan, SdkSpan } from "../telemetry/sdk/span.js";
import type { Instance } from "./instance.js";
import { callLocally, streamLocally } from "./local-call.js";
import type { ReplicaPool } from "./pool/replica-pool.js";
import { routeHash } from "./pool/route-key.js";
import type { Method } from "./program.js";
import { RemoteCall } from "./remote-call.js";
import type { RuntimeContext } from "./runtime-context.js";
import { isAsyncIterable, ScopedStream } from "./scoped-stream.js";
import { toRequestMessage } from "./service-messages.js";

export type Stub = Readonly<Record<string, (...args: unknown[]) => unknown>>;

/** Where a component runs, as one replica sees it. */
export interface CalleeLocation {
  /** All replicas of the component. */
  readonly pool: ReplicaPool;
  /** The component's instance in this process, if any, and this process's address in the routes. */
  readonly instance: Instance | undefined;
  readonly address: string | undefined;
  /** A pool that reaches only `instance`. It is set if colocated calls must be encoded too. */
  readonly loopback: ReplicaPool | undefined;
}

/** Creates the object whose methods call a component. `caller` is the `caller` label in metrics. */
export function newStub(
  context: RuntimeContext,
  caller: string,
  methods: readonly Method[],
  callee: CalleeLocation,
): Stub {
  const stub = {};
  for (const method of methods) {
    const methodStub = new MethodStub(context, caller, method, callee);
    const call: Stub[string] = method.streamsResult
      ? (...args) => methodStub.stream(args)
      : (...args) => methodStub.call(args);
    setOwn(stub, method.name, call);
  }
  return stub;
}

class MethodStub {
  private readonly statsFor: ((remote: boolean) => CallStats) | undefined;

  constructor(
    private readonly context: RuntimeContext,
    private readonly caller: string,
    private readonly method: Method,
    private readonly callee: CalleeLocation,
  ) {
    this.statsFor = context.observer?.edge(caller, method);
  }

  call(args: unknown[]): Promise<unknown> {
    try {
      const keyHash = this.prepare(args);
      const localInstance = this.localInstanceFor(keyHash);
      const sdkSpan = this.startSdkSpan(localInstance);
      if (sdkSpan) return sdkSpan.runToEnd(() => this.send(args, keyHash, localInstance));
      return this.send(args, keyHash, localInstance);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private send(
    args: unknown[],
    keyHash: number | undefined,
    localInstance: Instance | undefined,
  ): Promise<unknown> {
    let stats: CallStats | undefined;
    let measurement: CallMeasurement | undefined;
    try {
      const scope = currentScope();
      const isDirect = localInstance !== undefined && !this.callee.loopback;
      stats = this.statsFor?.(!isDirect);
      if (!isDirect) {
        measurement = stats?.measure(scope);
        return this.newRemoteCall(args, scope, keyHash, localInstance, measurement).result();
      }
      if (!stats || stats.countIfUntimed(scope))
        return callLocally(this.context, localInstance, this.method, args, scope, stats?.rethrow);
      measurement = stats.measure(scope);
      return this.callLocallyMeasured(args, localInstance, measurement);
    } catch (error) {
      if (measurement) measurement.fail(error);
      else if (stats) stats.errors.value++;
      return Promise.reject(error);
    }
  }

  /** Like a generator, a stream starts when it is first pulled. */
  stream(args: unknown[]): AsyncIterable<unknown> {
    const scope = currentScope();
    let measurement: CallMeasurement | undefined;
    let sdkSpan: SdkSpan | undefined;
    const open = (): AsyncIterable<unknown> => {
      const keyHash = this.prepare(args);
      const localInstance = this.localInstanceFor(keyHash);
      const isDirect = localInstance !== undefined && !this.callee.loopback;
      measurement = this.statsFor?.(!isDirect).measure(scope);
      sdkSpan = this.startSdkSpan(localInstance);
      return runInSdkSpan(sdkSpan, () =>
        isDirect
          ? streamLocally(this.context, localInstance, this.method, args, measurement?.scope ?? scope)
          : this.newRemoteCall(args, scope, keyHash, localInstance, measurement).stream(),
      );
    };
    const end = (): void => {
      measurement?.end();
      sdkSpan?.end();
    };
    return new ScopedStream(scope, open, end, (error) => {
      measurement?.fail(error);
      sdkSpan?.fail(error);
      return error;
    });
  }

  /** Starts the call's span in the app's SDK, if the app has a tracer provider. */
  private startSdkSpan(localInstance: Instance | undefined): SdkSpan | undefined {
    if (!sdk().trace || this.context.ignoresSdk) return undefined;
    const { method } = this;
    return SdkSpan.child(
      localInstance && !this.callee.loopback
        ? spanStartFor(method, SpanKind.INTERNAL, method.component)
        : spanStartFor(method, SpanKind.CLIENT, this.caller),
    );
  }

  /**
   * Checks the arguments, and converts a protobuf service's request to a full message. Returns the hash
   * of the routing key, if the method is routed.
   */
  private prepare(args: unknown[]): number | undefined {
    const { method } = this;
    if (method.input && !isAsyncIterable(args[method.input.index])) {
      throw new TypeError(`${method.fullName}: ${show(args[method.input.index])} is not an AsyncIterable.`);
    }
    if (method.rpc) args[0] = toRequestMessage(method.rpc, args[0]);
    return routeHash(method, args);
  }

  /**
   * Returns the instance in this process, if it should serve the call. A routed call goes to the
   * replica that owns its key.
   */
  private localInstanceFor(keyHash: number | undefined): Instance | undefined {
    const { instance, pool, address } = this.callee;
    if (!instance || keyHash === undefined) return instance;
    const owner = pool.balancer.pick(keyHash);
    return !owner || owner.route.address === address ? instance : undefined;
  }

  private newRemoteCall(
    args: unknown[],
    scope: Scope,
    keyHash?: number,
    localInstance?: Instance,
    measurement?: CallMeasurement,
  ): RemoteCall {
    const { context, method, callee } = this;
    if (localInstance && localInstance.state !== "serving") throw localInstance.unavailableError(method);
    const pool = (localInstance && callee.loopback) ?? callee.pool;
    return new RemoteCall(context, pool, method, args, scope, keyHash, measurement);
  }

  private callLocallyMeasured(
    args: unknown[],
    localInstance: Instance,
    measurement: CallMeasurement,
  ): Promise<unknown> {
    const { scope } = measurement;
    return measurement.endWhenSettled(
      runInScope(scope, () => callLocally(this.context, localInstance, this.method, args, scope)),
    );
  }
}
