// One replica: the components that it hosts, and a stub for each component that they call. Production,
// tests and the simulator all run this class, and differ only in the options that they pass.
import type { Lifetime } from "../component/lifetime.js";
import { Scope } from "../component/scope.js";
import type { Limits } from "../config/limits.js";
import { setOwn } from "../schema/values.js";
import type { CallObserver } from "../telemetry/calls.js";
import { DeadlineQueue } from "./deadline-queue.js";
import { Dispatcher } from "./dispatcher.js";
import { Drain, type StopReason } from "./drain.js";
import { Instance, type ProvidedContext } from "./instance.js";
import type { Clock, Random } from "./platform.js";
import { Balancer, type Route } from "./pool/balancer.js";
import type { ReplicaPool } from "./pool/replica-pool.js";
import { RetryBudget } from "./pool/retry.js";
import type { LoadedComponent, Program } from "./program.js";
import type { WorkQueue } from "./queue/work-queue.js";
import type { RuntimeContext } from "./runtime-context.js";
import { newStub, type Stub } from "./stub.js";
import type { Connection, Endpoint, Transport } from "./transport.js";

/** The replicas that are ready to serve each component. */
export type Routes = Readonly<Record<string, readonly Route[]>>;

export interface RuntimeOptions {
  readonly program: Program;
  /** The limits of this process, and the limits of each component's own group if those may differ. */
  readonly limits: Limits;
  limitsOf?(component: string): Limits;
  readonly clock: Clock;
  readonly random: Random;
  /**
   * The components to run in this replica, and any external services that `fakes` replaces in this
   * replica.
   */
  readonly hosted: readonly string[];
  /** Objects that replace hosted components. A replaced component's `create` is not run. */
  readonly fakes?: ReadonlyMap<string, object>;
  provide(component: LoadedComponent): ProvidedContext;
  warn(component: string, problem: string): void;
  /** Called when a hosted component becomes callable. */
  onReady?(component: string): void;
  /** The transport to other replicas, and this replica's own address in the routes. */
  readonly transport?: Transport;
  readonly address?: string;
  /**
   * Connections to external services. A service that is in neither `externals` nor `hosted` is reached
   * through its routes.
   */
  readonly externals?: ReadonlyMap<string, Connection>;
  /**
   * For tests: encodes colocated calls too, and sends them through the endpoint that this function
   * returns.
   */
  encodeLocalCalls?(dispatcher: Endpoint): Endpoint;
  /** For `weaver dev`: returns the client that `caller` gets in place of the stub of a colocated component. */
  wrapLocalRef?: ((stub: Stub, callee: LoadedComponent, caller: string) => Stub) | undefined;
  /** How long a `create` may take before a warning says what it may be waiting for. By default, for ever. */
  readonly slowCreateMs?: number;
  /** Decides when calls from other replicas start. Without it, each starts as it arrives. */
  readonly queue?: WorkQueue | undefined;
  /** Counts, times and traces calls. */
  readonly observer?: CallObserver | undefined;
  /** For the simulator, whose executions must not depend on the state of the app's OpenTelemetry SDK. */
  readonly ignoresSdk?: boolean;
  /** Identifies the code that runs in this replica. See `Scope.owner`. */
  readonly owner?: unknown;
}

export class Runtime {
  /** The endpoint to which a transport delivers calls from other replicas. */
  readonly dispatcher: Endpoint;
  private readonly context: RuntimeContext;
  private readonly instances = new Map<string, Instance>();
  private readonly stubs = new Map<string, Stub>();
  private readonly pools = new Map<string, ReplicaPool>();
  private readonly connections = new Map<string, Connection>();
  /** Connections to replicas that were removed from the routes. They may still have calls in progress. */
  private drainingConnections: Connection[] = [];
  private readonly loopback: Endpoint | undefined;
  private readonly loopbackPools = new Map<string, ReplicaPool>();
  private routes: Routes = {};
  /** The pending `whenCallable` calls, from components that wait for their refs and from other callers. */
  private waiters: { names: readonly string[]; resolve(callable: boolean): void }[] = [];
  private watcher: (() => void) | undefined;
  private isStarted = false;
  private isActive = false;
  private stopReason: StopReason = "stop";
  private stopped = false;

  constructor(private readonly options: RuntimeOptions) {
    const { program, limits, clock, random, warn, observer, slowCreateMs } = options;
    const root = new Scope(options.owner);
    this.context = {
      program,
      limits,
      clock,
      random,
      warn,
      observer,
      slowCreateMs,
      ignoresSdk: options.ignoresSdk ?? false,
      root,
      closed: false,
      deadlines: new DeadlineQueue(clock),
    };
    for (const [name, service] of program.externals) {
      if (options.hosted.includes(name))
        this.instances.set(name, new Instance(service, this.context, limits));
    }
    for (const name of program.order) {
      if (!options.hosted.includes(name)) continue;
      const component = program.components.get(name) as LoadedComponent;
      this.instances.set(name, new Instance(component, this.context, this.limitsOf(name)));
    }
    this.dispatcher = new Dispatcher(this.context, this.instances, options.queue);
    this.loopback = options.encodeLocalCalls?.(this.dispatcher);
  }

  /** Runs a hosted component's `migrate`, unless a fake replaces the component. Call it before `start`. */
  async migrate(name: string): Promise<void> {
    const { fakes, provide } = this.options;
    const instance = this.instances.get(name);
    if (instance?.state === "starting" && !fakes?.has(name))
      await instance.migrate(provide(instance.component));
  }

  /** Creates each hosted component once its refs are callable. After a failure, call `stop`. */
  async start(): Promise<void> {
    await Promise.all([...this.instances.values()].map((instance) => this.create(instance)));
    this.isStarted = true;
    if (this.isActive) this.activate();
  }

  /** Starts the components' `onActive` work: now, or once all of them have been created. */
  activate(): void {
    this.isActive = true;
    if (this.isStarted) for (const { hooks } of this.instances.values()) hooks.activate();
  }

  /** Resolves to true once all of `names` can be called, or to false if the runtime stops first. */
  whenCallable(names: readonly string[]): Promise<boolean> {
    return new Promise((resolve) => {
      this.waiters.push({ names, resolve });
      this.notifyWaiters();
    });
  }

  /** Calls `watcher` now, and whenever the set of callable components may have changed. */
  watch(watcher: () => void): void {
    this.watcher = watcher;
    watcher();
  }

  /** How many calls to a hosted component have begun and not returned. */
  running(name: string): number {
    return this.instances.get(name)?.running ?? 0;
  }

  /** Whether any component has registered a function with `onActive`, `onDrain` or `onStop`. */
  get hasHooks(): boolean {
    for (const { hooks } of this.instances.values()) if (!hooks.isEmpty) return true;
    return false;
  }

  isCallable(name: string): boolean {
    const instance = this.instances.get(name);
    if (instance) return instance.state === "serving";
    return (this.routes[name]?.length ?? 0) > 0 || this.options.externals?.has(name) === true;
  }

  setRoutes(routes: Routes): void {
    this.routes = routes;
    for (const [name, target] of this.pools) this.updatePool(name, target);
    if (this.connections.size > 0) {
      const live = new Set<string>();
      for (const list of Object.values(routes)) for (const { address } of list) live.add(address);
      this.drainingConnections = this.drainingConnections.filter((connection) => !connection.closed);
      for (const [address, connection] of this.connections) {
        if (live.has(address)) continue;
        this.connections.delete(address);
        this.drainingConnections.push(connection);
        connection.close(false);
      }
    }
    this.notifyWaiters();
  }

  /** Returns the stub that calls a component, wherever it runs. `caller` is the `caller` label in metrics. */
  client(component: LoadedComponent, caller = ""): Stub {
    const key = `${caller}>${component.name}`;
    let stub = this.stubs.get(key);
    if (!stub) {
      const pool = this.pools.get(component.name) ?? this.newPool(this.limitsOf(component.name));
      this.pools.set(component.name, pool);
      this.updatePool(component.name, pool);
      const instance = this.instances.get(component.name);
      const loopback = instance && this.loopbackPool(component.name);
      const callee = { pool, instance, address: this.options.address, loopback };
      stub = newStub(this.context, caller, component.methods, callee);
      this.stubs.set(key, stub);
    }
    return stub;
  }

  /** The first step of stopping: aborts the `onActive` signals and runs `onDrain`. Calls are still served. */
  async beginDrain(reason: StopReason): Promise<void> {
    this.stopReason = reason;
    await Promise.all([...this.instances.values()].reverse().map((instance) => instance.beginDrain()));
  }

  /** Starts the wait for the work of outside callers. `weaver dev` replaces the timeouts with `devLimitMs`. */
  newDrain(reason: StopReason, devLimitMs?: number): Drain {
    const { context } = this;
    if (devLimitMs === undefined) return new Drain(context, context.limits, reason);
    const limits = { ...context.limits, stopTimeoutMs: devLimitMs, drainTimeoutMs: devLimitMs };
    return new Drain(context, limits, reason, "the limit under weaver dev");
  }

  /** The calls that this replica makes or serves now, if they have a deadline and no stream. */
  unaryCalls(): Lifetime[] {
    return this.context.deadlines.unaryCalls();
  }

  /** Drains and stops one component. Its callers should have stopped already. */
  async stopComponent(name: string): Promise<void> {
    await this.instances.get(name)?.stop(this.stopReason);
  }

  /** Stops every component, callers first, and closes all connections. */
  async stop(): Promise<void> {
    this.stopped = true;
    this.notifyWaiters();
    const instances = [...this.instances.values()].reverse();
    if (this.hasHooks) await this.beginDrain(this.stopReason);
    for (const instance of instances) await instance.stop(this.stopReason);
    this.context.closed = true;
    const externals = this.options.externals?.values() ?? [];
    for (const connection of [...this.connections.values(), ...this.drainingConnections, ...externals])
      connection.close(true);
    this.context.deadlines.close();
  }

  private limitsOf(component: string): Limits {
    return this.options.limitsOf?.(component) ?? this.options.limits;
  }

  private newPool(limits: Limits, defaultTimeoutMs = limits.callTimeoutMs): ReplicaPool {
    const { clock, random } = this.context;
    return {
      balancer: new Balancer(clock, random),
      budget: new RetryBudget(clock),
      limits,
      defaultTimeoutMs,
    };
  }

  private loopbackPool(name: string): ReplicaPool | undefined {
    const { loopback } = this;
    if (!loopback || this.loopbackPools.has(name)) return this.loopbackPools.get(name);
    const pool = this.newPool(this.limitsOf(name), Infinity);
    pool.balancer.update([{ id: "", address: "" }], () => loopback);
    this.loopbackPools.set(name, pool);
    return pool;
  }

  private updatePool(name: string, pool: ReplicaPool): void {
    const external = this.options.externals?.get(name);
    if (external) return void pool.balancer.update([{ id: name, address: name }], () => external);
    pool.balancer.update(this.routes[name] ?? [], (address) => {
      const connection =
        this.connections.get(address) ?? (this.options.transport as Transport).connect(address);
      this.connections.set(address, connection);
      return connection;
    });
  }

  private async create(instance: Instance): Promise<void> {
    const { program, fakes, provide, onReady, wrapLocalRef } = this.options;
    const { name, declaration } = instance.component;
    const fake = fakes?.get(name);
    const refNames = fake ? [] : Object.values(declaration.refs ?? {}).map((ref) => ref.name);
    if (!refNames.every((ref) => this.isCallable(ref)) && !(await this.whenCallable(refNames))) return;
    if (instance.state !== "starting") return;
    await instance.create(() => {
      if (fake) return fake;
      const refs = {};
      for (const [key, ref] of Object.entries(declaration.refs ?? {})) {
        const callee = program.find(ref);
        const stub = this.client(callee, name);
        const isLocal = this.instances.has(callee.name);
        setOwn(refs, key, wrapLocalRef && isLocal ? wrapLocalRef(stub, callee, name) : stub);
      }
      // Use Object.assign, because a spread would run the getters of the object that `provide` returns.
      return declaration.create(
        Object.assign(provide(instance.component), { refs }, instance.hooks.registration()),
      );
    });
    if (!this.isCallable(name)) return;
    onReady?.(name);
    this.notifyWaiters();
  }

  private notifyWaiters(): void {
    this.watcher?.();
    if (this.waiters.length === 0) return;
    this.waiters = this.waiters.filter(({ names, resolve }) => {
      if (!this.stopped && !names.every((name) => this.isCallable(name))) return true;
      resolve(!this.stopped);
      return false;
    });
  }
}
