// The processes of one execution, each with a production Runtime. This file also does a supervisor's
// work: it starts the processes, sends them the routes, and replaces any process that dies.
import { runInScope } from "../../component/scope.js";
import { type AppLimits, limitsOf } from "../../config/group-limits.js";
import type { Route } from "../../runtime/pool/balancer.js";
import { hashText } from "../../runtime/pool/route-key.js";
import type { LoadedComponent, Program } from "../../runtime/program.js";
import { type Routes, Runtime } from "../../runtime/runtime.js";
import type { HistoryRecorder } from "../execution/history.js";
import type { Fault } from "../execution/plan.js";
import { CallbackEvent, type Scheduler, type SimulatedEvent, TimerEvent } from "../execution/scheduler.js";
import { flushMicrotasks } from "../sandbox/sandbox.js";
import { SimulatedMessage } from "./call.js";
import type { SimulatedGroup } from "./groups.js";
import type { SimulatedNetwork } from "./network.js";
import { SimulatedProcess } from "./process.js";
import type { ResourceProvider } from "./resources.js";

/** How long the supervisor takes to detect a crash, and how long it waits to retry a failed start. */
const CRASH_DETECTION_MS = 10;
const RELAUNCH_MS = 1000;
const NO_COMPONENTS: readonly string[] = [];

export interface SimulatedClusterOptions {
  readonly program: Program;
  readonly limits: AppLimits;
  readonly resources: ResourceProvider;
  readonly scheduler: Scheduler;
  readonly network: SimulatedNetwork;
  readonly recorder: HistoryRecorder;
  readonly fakes: ReadonlyMap<string, object>;
  onStartFailure(process: SimulatedProcess, error: unknown): void;
}

interface SimulatedReplica {
  readonly process: SimulatedProcess;
  readonly group: SimulatedGroup;
  readonly route: Route;
  readonly ready: string[];
  /** The routes that this replica last received. */
  routes: Routes;
}

export class SimulatedCluster {
  /** Runs the workload's code. */
  readonly workloadProcess = new SimulatedProcess("workload", undefined);
  /** The running processes that can crash or pause. */
  faultTargets: SimulatedProcess[] = [];
  /** The time at which all faults so far will have healed, or -1 if there has been no fault. */
  healedAtMs = -1;
  /** How many components are still to be created. */
  private componentsStarting = 0;
  /** The events that deliver the latest routes to the processes. */
  private pendingRouteUpdates: CallbackEvent[] = [];
  /** In the order in which they start. */
  private groups: readonly SimulatedGroup[] = [];
  private replicas: SimulatedReplica[] = [];
  private readonly byAddress = new Map<string, SimulatedProcess>();
  private routes: Routes = {};
  private routesChanged = false;
  private isActive = false;

  constructor(private readonly options: SimulatedClusterOptions) {
    this.createRuntime(this.workloadProcess, NO_COMPONENTS, undefined, undefined);
  }

  /** Runs the migrations of `groups` one after another, in one process that ends with them. */
  migrate(groups: readonly SimulatedGroup[]): Promise<void> | undefined {
    const { program, resources, onStartFailure } = this.options;
    const isReal = (name: string): boolean =>
      groups.some(({ components, isFake }) => !isFake && components.includes(name));
    const migrations = program.migrations.filter(isReal);
    if (migrations.length === 0) return undefined;
    resources.check(migrations);
    const process = new SimulatedProcess("migrate", undefined);
    this.createRuntime(process, migrations, undefined, undefined);
    return runInScope(process.scope, async () => {
      try {
        for (const component of migrations) await process.runtime.migrate(component);
      } catch (error) {
        onStartFailure(process, error);
      }
      process.dead = true;
    });
  }

  /** Starts the `onActive` work, also in replicas that restart later. */
  activate(): void {
    this.isActive = true;
    for (const { process } of this.replicas) process.runtime.activate();
    flushMicrotasks();
  }

  /** Starts every replica. A replica whose `create` waits for something finishes starting in later steps. */
  boot(groups: readonly SimulatedGroup[], replicaCount: (group: SimulatedGroup) => number): void {
    this.groups = groups;
    for (const group of groups) {
      const count = group.maxReplicas > 1 ? replicaCount(group) : 1;
      if (!group.isFake) this.options.resources.check(group.components);
      for (let index = 0; index < count; index++) {
        const name = group.isFake ? group.name : `${group.name}/${index}`;
        this.options.scheduler.setCause(hashText(name) | 0, 0);
        this.componentsStarting += group.components.length;
        this.launch(name, group);
        flushMicrotasks();
      }
      this.rebuildRoutes();
    }
    for (const replica of this.replicas) if (this.hasStaleRoutes(replica)) this.updateRoutes(replica);
    this.workloadProcess.runtime.setRoutes(this.routes);
  }

  /** Sends out the routes if they have changed. Each process receives them in a separate step. */
  publishRoutes(): void {
    if (this.routesChanged) this.sendRoutes();
  }

  private sendRoutes(): void {
    this.rebuildRoutes();
    const { scheduler } = this.options;
    this.pendingRouteUpdates = this.replicas
      .filter((replica) => this.hasStaleRoutes(replica))
      .map((replica) => new CallbackEvent(replica.process, () => this.updateRoutes(replica)));
    this.pendingRouteUpdates.push(
      new CallbackEvent(this.workloadProcess, () => this.workloadProcess.runtime.setRoutes(this.routes)),
    );
    for (const update of this.pendingRouteUpdates) scheduler.after(0, update);
  }

  /** Whether every replica has started and every process has the latest routes. */
  get isReady(): boolean {
    return (
      this.componentsStarting === 0 &&
      !this.routesChanged &&
      this.pendingRouteUpdates.every((update) => update.done)
    );
  }

  /**
   * Applies a fault before `event`. Returns how long to delay the event, or undefined if the fault
   * cannot apply to it.
   */
  applyFault(fault: Fault, event: SimulatedEvent): number | undefined {
    const { scheduler, network, recorder } = this.options;
    const { kind, ms } = fault;
    const message = event instanceof SimulatedMessage ? event : undefined;
    let holdMs = 0;
    scheduler.setCause(~event.key, 0);
    if (kind === "crash" || kind === "pause") {
      const target = this.faultTargets.find((process) => process.name === fault.replica);
      if (!target) return undefined;
      recorder.record("fault", target, () => (kind === "crash" ? "crashes" : `pauses for ${ms} ms`));
      if (kind === "crash") this.crash(target, ms);
      else target.pausedUntilMs = Math.max(target.pausedUntilMs, scheduler.nowMs + ms);
      // A process can pause after it has written a message and before the message is sent.
      if (kind === "pause" && message?.from === target) holdMs = ms;
    } else if (message?.canBeAffectedBy(kind)) holdMs = network.applyFault(message, fault);
    else return undefined;
    this.healedAtMs = Math.max(this.healedAtMs, scheduler.nowMs + ms);
    return holdMs;
  }

  private crash(process: SimulatedProcess, downMs: number): void {
    const { scheduler, network } = this.options;
    const { group, ready } = this.replicas.find((replica) => replica.process === process) as SimulatedReplica;
    process.dead = true;
    this.faultTargets = this.faultTargets.filter((other) => other !== process);
    this.replicas = this.replicas.filter((replica) => replica.process !== process);
    this.componentsStarting += ready.length;
    network.disconnect(process);
    const detectCrash = (): void => {
      this.routesChanged = true;
    };
    const restart = (): void => {
      this.options.recorder.record("replica", process, () => "restarts");
      this.launch(process.name, group);
    };
    scheduler.after(Math.min(CRASH_DETECTION_MS, downMs), new CallbackEvent(undefined, detectCrash));
    scheduler.after(downMs, new CallbackEvent(undefined, restart));
  }

  /** The processes with hooks to run as they stop, callers first. */
  processesWithHooks(): SimulatedProcess[] {
    const replicas = this.replicas.filter(({ group, process }) => !group.isFake && process.runtime.hasHooks);
    // A replica that has restarted is at the end of the list, whatever its group.
    replicas.sort((a, b) => this.groups.indexOf(a.group) - this.groups.indexOf(b.group));
    return replicas.map(({ process }) => process).reverse();
  }

  private launch(name: string, group: SimulatedGroup): void {
    const { scheduler, recorder, onStartFailure } = this.options;
    const process = new SimulatedProcess(name, group.configuredName);
    const route = { id: name, address: `${name}#${this.byAddress.size}` };
    const replica: SimulatedReplica = { process, group, route, ready: [], routes: this.routes };
    this.byAddress.set(route.address, process);
    this.replicas.push(replica);
    if (!group.isFake) this.faultTargets.push(process);
    this.createRuntime(process, group.components, route.address, (component) => {
      if (process.dead) return;
      replica.ready.push(component);
      this.componentsStarting--;
      this.routesChanged = true;
    });
    const launchedAtMs = scheduler.nowMs;
    const failed = (error: unknown): void => {
      if (process.dead) return;
      // Retry if a fault may have caused the failure. Otherwise the next start would fail too.
      if (launchedAtMs > this.healedAtMs) return void onStartFailure(process, error);
      recorder.record("replica", process, () => "fails to start, and exits");
      this.crash(process, RELAUNCH_MS);
    };
    runInScope(process.scope, () => {
      process.runtime.setRoutes(this.routes);
      if (this.isActive) process.runtime.activate();
      process.runtime.start().catch(failed);
    });
  }

  private createRuntime(
    process: SimulatedProcess,
    hosted: readonly string[],
    address: string | undefined,
    onReady: ((component: string) => void) | undefined,
  ): void {
    const { program, limits, resources, scheduler, network, recorder, fakes } = this.options;
    process.runtime = new Runtime({
      ignoresSdk: true,
      program,
      limits: limitsOf(limits, hosted),
      limitsOf: (component) => limits.groupLimits.get(component) ?? limits.limits,
      hosted,
      fakes,
      address,
      onReady,
      owner: process,
      clock: {
        now: () => scheduler.nowMs,
        after: (delayMs, fn) => scheduler.after(Math.max(1, Math.ceil(delayMs)), new TimerEvent(process, fn)),
      },
      random: { next: () => scheduler.random() },
      transport: { connect: (to) => network.connect(process, this.byAddress.get(to) as SimulatedProcess) },
      encodeLocalCalls: hosted.length > 1 ? () => network.connect(process, process) : undefined,
      provide: (component: LoadedComponent) => resources.provide(component),
      warn: (component, problem) => recorder.record("log", process, () => `warn: ${component}: ${problem}`),
    });
  }

  /**
   * Reuses a component's array if its replicas are unchanged, because `hasStaleRoutes` compares the
   * arrays by identity.
   */
  private rebuildRoutes(): void {
    this.routesChanged = false;
    const routes: Record<string, readonly Route[]> = {};
    for (const { ready, route } of this.replicas) {
      for (const name of ready) routes[name] = [...(routes[name] ?? []), route];
    }
    for (const name in routes) {
      const known = this.routes[name];
      const now = routes[name] as readonly Route[];
      if (known?.length === now.length && known.every((route, at) => route === now[at])) routes[name] = known;
    }
    this.routes = routes;
  }

  private hasStaleRoutes({ group, routes }: SimulatedReplica): boolean {
    return group.referencedComponents.some((name) => routes[name] !== this.routes[name]);
  }

  private updateRoutes(replica: SimulatedReplica): void {
    replica.routes = this.routes;
    replica.process.runtime.setRoutes(this.routes);
  }
}
