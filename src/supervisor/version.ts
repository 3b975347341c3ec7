// The replicas of one version. They get routes only to each other, so no call crosses versions.
//
// Start-up has four steps: every replica loads the code and checks its settings, the addresses are
// opened, the migrations run, and only then does any `create` run.
import path from "node:path";
import { codeOptions } from "../component/frozen-code.js";
import { UserError } from "../component/user-error.js";
import { type Config, checkListenerNames } from "../config/config.js";
import { limitsOf } from "../config/group-limits.js";
import { containerBytes, heapOptions } from "../config/memory-limits.js";
import { FREE_PORT } from "../config/units.js";
import { StoredCode } from "../release/stored-code.js";
import { addressOf } from "../replica/bind.js";
import { configOf, groupsOf, isInspected, type Plan } from "../replica/plan.js";
import type { Assignment, LoadResult, StopSignal } from "../replica/replica-protocol.js";
import type { Wiring } from "../replica/wiring.js";
import { waitsOnSingleton } from "../runtime/call-graph.js";
import type { StopReason } from "../runtime/drain.js";
import type { Route } from "../runtime/pool/balancer.js";
import type { Routes } from "../runtime/runtime.js";
import type { LogEntry } from "../telemetry/logs/log-entry.js";
import { ConditionWaiter } from "./condition-waiter.js";
import { type InspectorPort, type InspectorPorts, InspectorTarget } from "./inspector-port.js";
import type { Monitor } from "./monitor.js";
import type { Reaper } from "./reaper.js";
import { ReplicaProcess } from "./replica-process.js";
import { ReplicaSlot, type SlotOwner } from "./replica-slot.js";
import type { Backend, SharedListeners } from "./shared-listeners.js";
import { stopReplicas } from "./stop-replicas.js";

/** The replicas of an app that are not under this supervisor. */
export interface Peers {
  /** Routes to the peers' replicas of this version. When they change, call `version.notifyChanged`. */
  routes(version: Version): Routes;
  /** Receives the routes to this supervisor's serving replicas, whenever they may have changed. */
  publish(version: Version, routes: Routes): void;
  /**
   * Resolves when a rollout may continue past `step`, or rejects to cancel the rollout. The last step
   * commits the rollout. A step with several parts is agreed on once for each, with the `fraction` done.
   */
  agree?(version: Version, step: RolloutStep, fraction?: number): Promise<void>;
  /** Decides whether this supervisor runs a migration. Without this method, it calls `run`. */
  migrate?(component: string, run: () => Promise<void>): Promise<void>;
  /** Resolves once the rollout cannot be called off, if that is decided after this supervisor's last step. */
  whenCommitted?(): Promise<void>;
  /** Runs `stop` once the component's callers on the peers no longer need the component. */
  stopAfterCallers?(version: Version, component: string, stop: () => Promise<unknown>): Promise<unknown>;
  /** Called when all of the version's processes have exited. */
  ended?(version: Version): Promise<void>;
}

export const ROLLOUT_STEPS = [
  "begun",
  "loaded",
  "migrated",
  "prepared",
  "stopped",
  "singletons migrated",
  "ready",
  "shifted",
] as const;
export type RolloutStep = (typeof ROLLOUT_STEPS)[number];

/** What the versions of one supervisor share. */
export interface SupervisorContext {
  readonly home: string;
  /** Private folders: `runDir` for sockets and `codeDir` for each version's code. */
  readonly runDir: string;
  readonly codeDir: string;
  readonly peers?: Peers;
  readonly monitor?: Monitor;
  readonly sharedListeners: SharedListeners;
  readonly inspectorPorts: InspectorPorts;
  readonly reaper: Reaper;
  log(entry: LogEntry): void;
}

let lastSocketId = 0;

export class Version implements SlotOwner, Backend {
  readonly config: Config;
  readonly slots: readonly ReplicaSlot[];
  readonly addresses: Record<string, string> = Object.create(null);
  /** Empty until the first replica has loaded the code. */
  wiring: Wiring = { graph: [], externals: [], listeners: [], migrations: [] };
  graph = new Map<string, readonly string[]>();
  weight = 0;
  restartsReplicas = false;
  private readonly waiter = new ConditionWaiter();
  private listeners = new Map<string, string>();
  /** Which groups may create their components. */
  private startAllowed: "none" | "except singletons" | "all" = "none";
  private readonly withdrawn = new Set<string>();
  private inspectorPort: InspectorPort | undefined;
  private isActive = false;
  private routeUpdateScheduled = false;
  private stopping: Promise<void> | undefined;

  constructor(
    readonly plan: Plan,
    private readonly context: SupervisorContext,
    readonly code = new StoredCode(context.codeDir, plan),
  ) {
    this.config = configOf(plan);
    this.slots = groupsOf(plan, this.config).flatMap((group) =>
      Array.from(
        { length: group.replicas },
        (_, index) =>
          new ReplicaSlot(
            group,
            group.ids?.[index] ?? String(index),
            limitsOf(this.config, group.components),
            this,
          ),
      ),
    );
  }

  get hasSingletons(): boolean {
    return this.config.singletons.length > 0;
  }

  get isStopping(): boolean {
    return this.stopping !== undefined;
  }

  /** Starts the replicas, waits until they have loaded the code, and opens the addresses. */
  async load(): Promise<void> {
    if (this.slots.length === 0) return;
    const { inspect } = this.plan;
    if (inspect) this.inspectorPort = await this.context.inspectorPorts.open(this, inspect.address);
    // Do not launch replicas if the version was already stopped, because nothing would stop them.
    this.waiter.throwIfFailed();
    this.code.write(() => {
      for (const slot of this.slots) slot.launch();
    });
    await this.waiter.until(() => this.slots.every((slot) => slot.loaded) && this.graph.size > 0);
    checkListenerNames(this.config, this.listeners.keys());
    for (const [name, owner] of this.listeners) {
      if (!this.slots.some(({ group }) => group.components.includes(owner))) continue;
      const address = this.plan.freePorts
        ? FREE_PORT
        : (this.plan.addresses?.[name] ?? addressOf(this.config, name));
      this.addresses[name] = await this.context.sharedListeners.open(this, name, address);
    }
  }

  /** Starts the components that can run beside another version: all except singletons and their callers. */
  async prepare(): Promise<void> {
    this.startAllowed = "except singletons";
    this.notifyChanged();
    const groups = [...this.config.groups, ...this.slots.map(({ group }) => group)];
    const needsSingleton = (name: string): boolean => waitsOnSingleton(this.graph, groups, [name]);
    await this.whenReady([...this.graph.keys()].filter((name) => !needsSingleton(name)));
  }

  /** Starts the components that `prepare` left out. */
  async complete(): Promise<void> {
    this.startAllowed = "all";
    this.notifyChanged();
    await this.whenReady([...this.graph.keys()]);
  }

  /** Starts the `onActive` work, also in replicas that restart later. */
  activate(): void {
    this.isActive = true;
    void this.callAll("activate");
  }

  /** Calls an operation in every replica that has loaded the code, and ignores failures. */
  async callAll(operation: "activate" | "prepareHandover" | "cancelHandover"): Promise<void> {
    await Promise.all(this.slots.map(({ loaded, process }) => loaded && process?.callBestEffort(operation)));
  }

  /** Resolves once all that the replicas have printed so far is in the log. */
  async flushOutput(): Promise<void> {
    await Promise.all(this.slots.map(({ process }) => process?.flushOutput()));
  }

  /** Resolves once `condition` holds, or after `limitMs`. Rejects as soon as the version fails. */
  async until(condition: () => boolean, limitMs?: number): Promise<void> {
    await this.waiter.until(condition, limitMs);
  }

  /** Waits for `work`. Rejects as soon as the version fails, and fails the version if `work` rejects. */
  async during(work: Promise<unknown>): Promise<void> {
    let isDone = false;
    const finish = (): void => {
      isDone = true;
      this.waiter.check();
    };
    work.then(finish, (error) => this.waiter.fail(error));
    await this.waiter.until(() => isDone);
  }

  /** The addresses stay open. `signal` says which of the app's handlers to run. */
  stop(reason: StopReason, signal?: StopSignal): Promise<void> {
    this.stopping ??= this.stopInOrder(reason, signal);
    this.notifyChanged();
    return this.stopping;
  }

  kill(): void {
    for (const slot of this.slots) {
      slot.markStopping();
      slot.process?.kill();
    }
  }

  slotsServing(listener: string): ReplicaSlot[] {
    return this.serving(this.listeners.get(listener) as string);
  }

  spawn(
    slot: ReplicaSlot,
    ready: (component: string) => void,
  ): { process: ReplicaProcess; assignment: Assignment } {
    const { code: _, identities, ...plan } = this.plan;
    const { home, runDir, reaper } = this.context;
    const hosted = slot.group.components;
    // Plain output can be attributed to a component only if the process hosts no other component.
    const origin = {
      app: plan.app,
      version: plan.version,
      ...(hosted.length === 1 && { component: hosted[0] }),
    };
    const log = (entry: LogEntry): void => this.context.log({ ...origin, ...entry });
    const env = { ...plan.env, ...this.config.env };
    const codeDir = this.code.dir;
    const nodeOptions = [
      ...heapOptions(containerBytes(), this.slots.length, slot.limits, env),
      ...codeOptions(codeDir),
    ];
    const process = new ReplicaProcess(
      slot.name,
      this.plan,
      env,
      { log, ready },
      nodeOptions,
      this.inspectorFor(slot),
    );
    reaper.track(process.child);
    process.onReport = this.context.monitor?.track(process, plan.version, slot.restarts > 0);
    // Each process gets a new address, so that callers never confuse it with the process that it replaces.
    const linkAt = plan.network ? { port: 0, ...plan.network } : path.join(runDir, `${++lastSocketId}.sock`);
    const assignment = {
      plan,
      codeDir,
      name: slot.name,
      hosted,
      replicasOnMachine: this.slots.length,
      linkAt: this.config.target.isOneProcess ? undefined : linkAt,
      identity: identities?.[slot.group.name],
      home,
      runDir,
    };
    return { process, assignment };
  }

  async waitUntilStartAllowed(
    { group, process }: ReplicaSlot,
    loaded: LoadResult,
  ): Promise<Record<string, string>> {
    if (this.graph.size === 0) this.setWiring(loaded.wiring);
    this.notifyChanged();
    await this.waiter.until(
      () => this.startAllowed === "all" || (this.startAllowed !== "none" && !group.singleton),
    );
    void process?.callBestEffort("setRoutes", this.routes());
    if (this.isActive) void process?.callBestEffort("activate");
    return this.addresses;
  }

  notifyChanged(): void {
    this.context.peers?.publish(this, this.ownRoutes());
    this.waiter.check();
    this.context.sharedListeners.dispatch();
    if (this.routeUpdateScheduled) return;
    this.routeUpdateScheduled = true;
    // Batch route updates, because several replicas often become ready in the same event loop turn.
    setImmediate(() => {
      this.routeUpdateScheduled = false;
      const routes = this.routes();
      for (const slot of this.slots) if (slot.loaded) void slot.process?.callBestEffort("setRoutes", routes);
    });
  }

  notifyIdle(): void {
    this.context.sharedListeners.dispatch();
  }

  fail(problem: string): void {
    this.waiter.fail(new UserError(problem));
  }

  log(level: number, msg: string): void {
    this.context.log({ level, time: Date.now(), app: this.plan.app, version: this.plan.version, msg });
  }

  private inspectorFor({ name, group }: ReplicaSlot): InspectorTarget | undefined {
    const { inspectorPort, plan } = this;
    if (!inspectorPort || !isInspected(plan, group)) return undefined;
    return new InspectorTarget(
      inspectorPort,
      name,
      plan.inspect?.breaksAtStart === true,
      this.log.bind(this),
    );
  }

  private setWiring(wiring: Wiring): void {
    this.wiring = wiring;
    this.graph = new Map(wiring.graph);
    this.listeners = new Map(wiring.listeners);
  }

  private async whenReady(components: readonly string[]): Promise<void> {
    const isNotReady = ({ group, ready }: ReplicaSlot): boolean =>
      group.components.some((name) => components.includes(name) && !ready.has(name));
    await this.waiter.until(() => !this.slots.some(isNotReady));
  }

  /** The replicas that serve a component. Unresponsive replicas are included only if none is responsive. */
  private serving(component: string): ReplicaSlot[] {
    const ready = this.withdrawn.has(component) ? [] : this.slots.filter((slot) => slot.ready.has(component));
    return ready.some((slot) => !slot.unresponsive) ? ready.filter((slot) => !slot.unresponsive) : ready;
  }

  private routes(): Routes {
    const peerRoutes = this.context.peers?.routes(this) ?? {};
    const own = Object.entries(this.ownRoutes());
    const merged = own.map(([name, routes]) => [name, [...routes, ...(peerRoutes[name] ?? [])]]);
    // Keep the names that only peers have routes for: these are external services that a test fakes.
    return { ...peerRoutes, ...Object.fromEntries(merged) };
  }

  private ownRoutes(): Routes {
    const routesTo = (component: string): Route[] =>
      this.serving(component).flatMap(({ name, address }) => (address ? [{ id: name, address }] : []));
    return Object.fromEntries([...this.graph.keys()].map((component) => [component, routesTo(component)]));
  }

  private async stopInOrder(reason: StopReason, signal: StopSignal | undefined): Promise<void> {
    this.weight = 0;
    this.fail("The deployment was stopped before it was ready.");
    await stopReplicas(this, reason, signal, (component, stop) => {
      const withdrawAndStop = (): Promise<unknown> => {
        this.withdrawn.add(component);
        this.notifyChanged();
        return stop();
      };
      return this.context.peers?.stopAfterCallers?.(this, component, withdrawAndStop) ?? withdrawAndStop();
    });
    await this.context.peers?.ended?.(this);
  }
}
