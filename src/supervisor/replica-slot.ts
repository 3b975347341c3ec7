// One replica of a group, across all its restarts. The slot starts the replica's process, checks its
// health, and starts a new process when that process exits.
import { rm } from "node:fs";
import { messageOf } from "../component/user-error.js";
import type { Limits } from "../config/limits.js";
import type { Group } from "../config/placement.js";
import { type Assignment, type LoadResult, machineMs, type StopSignal } from "../replica/replica-protocol.js";
import { LEVELS } from "../telemetry/logs/log-entry.js";
import { REPORT_MS } from "../telemetry/report.js";
import type { ReplicaProcess } from "./replica-process.js";
import { SocketSender } from "./socket-sender.js";

/** A replica that has not answered a ping for this long gets no new work until it answers. */
const UNRESPONSIVE_AFTER_MS = 1000;
const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 30_000;
/** Once a replica has been ready for this long, its earlier crashes no longer count towards the backoff. */
const STABLE_MS = 5000;
const CRASH_LOOP_FAILURES = 3;
/** If the supervisor has not begun to stop this long after a replica got a signal, only the replica got it. */
const LONE_SIGNAL_MS = 1000;
/**
 * Added to a replica's own timeouts, so that the replica's more detailed error arrives before the
 * supervisor times out.
 */
export const TIMEOUT_MARGIN_MS = 2000;

export type ReplicaState = "starting" | "healthy" | "unresponsive" | "restarting" | "crash-loop" | "stopping";

/** What a slot needs from its version. */
export interface SlotOwner {
  /** Whether a replica that exits is restarted. If false, an exit fails the version. */
  readonly restartsReplicas: boolean;
  spawn(
    slot: ReplicaSlot,
    onReady: (component: string) => void,
  ): { process: ReplicaProcess; assignment: Assignment };
  /** Resolves to the listeners' addresses when the replica may create its components. */
  waitUntilStartAllowed(slot: ReplicaSlot, loaded: LoadResult): Promise<Record<string, string>>;
  /** Called when the components that the slot can serve have changed. */
  notifyChanged(): void;
  /** Called when the slot can accept another socket. */
  notifyIdle(): void;
  fail(problem: string): void;
  log(level: number, message: string): void;
}

export class ReplicaSlot {
  readonly name: string;
  process: ReplicaProcess | undefined;
  address: string | undefined;
  /** The components that have been created in the current process. */
  readonly ready = new Set<string>();
  loaded = false;
  unresponsive = false;
  /** Sends sockets to the latest process. */
  socketSender: SocketSender | undefined;
  restarts = 0;
  lastError: string | undefined;
  private consecutiveFailures = 0;
  private readyAt = Infinity;
  /** The component whose `migrate` is running. */
  private migrating: string | undefined;
  private restartTimer: NodeJS.Timeout | undefined;
  private isStopping = false;

  constructor(
    readonly group: Group,
    readonly id: string,
    readonly limits: Limits,
    private readonly owner: SlotOwner,
  ) {
    this.name = `${group.name}/${id}`;
  }

  get isReady(): boolean {
    return this.group.components.every((component) => this.ready.has(component));
  }

  get state(): ReplicaState {
    if (this.isStopping) return "stopping";
    if (this.isReady) return this.unresponsive ? "unresponsive" : "healthy";
    if (this.consecutiveFailures >= CRASH_LOOP_FAILURES) return "crash-loop";
    return this.restarts > 0 || !this.process ? "restarting" : "starting";
  }

  /**
   * The longest that one step of stopping may take: a wait for calls, and a hook. Health checks go on
   * meanwhile, so a replica that is blocked is killed sooner.
   */
  get stopStepLimitMs(): number {
    const { stopTimeoutMs, drainTimeoutMs } = this.limits;
    return (this.isReady ? drainTimeoutMs : stopTimeoutMs) + stopTimeoutMs + TIMEOUT_MARGIN_MS;
  }

  launch(): void {
    const { process, assignment } = this.owner.spawn(this, (component) => {
      this.ready.add(component);
      if (this.isReady) this.readyAt = performance.now();
      this.owner.notifyChanged();
    });
    this.process = process;
    this.socketSender = new SocketSender(process, this.owner);
    process.onSignal = (signal) =>
      setTimeout(() => this.restartForSignal(process, signal), LONE_SIGNAL_MS).unref();
    const healthTimer = this.startHealthChecks(process);
    process.exited.then((reason) => {
      clearInterval(healthTimer);
      if (typeof assignment.linkAt === "string") rm(assignment.linkAt, () => {});
      this.handleExit(reason);
    });
    this.loadAndStart(process, assignment).catch((error) =>
      this.handleStartFailure(process, messageOf(error)),
    );
  }

  /** Runs a component's `migrate` in the replica, which must have loaded the code and not started. */
  async migrate(component: string): Promise<void> {
    this.migrating = component;
    await (this.process as ReplicaProcess).call("migrate", component);
    this.migrating = undefined;
  }

  /** Marks the slot as stopping, so that its process is not restarted. */
  markStopping(): void {
    this.isStopping = true;
    clearTimeout(this.restartTimer);
  }

  /** Asks the process to exit, and kills it if it does not. */
  async exit(signal: StopSignal = "SIGTERM", process = this.process): Promise<void> {
    if (!process) return;
    if (this.loaded && !this.unresponsive) {
      void process.callBestEffort("exit", signal);
      await process.finishesWithin(this.stopStepLimitMs, process.exited);
    }
    process.kill();
    await process.exited;
  }

  private async loadAndStart(process: ReplicaProcess, assignment: Assignment): Promise<void> {
    const { startTimeoutMs } = this.limits;
    const load = (): Promise<LoadResult> => process.call("load", assignment);
    const loading = process.inspector
      ? process.call("openInspector", assignment.plan.inspect?.breaksAtStart).then(() => {
          process.inspector?.started();
          return load();
        })
      : load();
    // A short start_timeout is meant for `create`. Starting Node on a busy machine may take longer.
    const limitMs = Math.max(startTimeoutMs, 30_000);
    if (!(await process.finishesWithin(limitMs, loading))) {
      throw new Error(
        `${this.name} has not loaded the app's code after ${limitMs / 1000}s. Find what its top level waits for, or raise start_timeout under [serviceweaver].`,
      );
    }
    const loaded = await loading;
    [this.loaded, this.address] = [true, loaded.address];
    const addresses = await this.owner.waitUntilStartAllowed(this, loaded);
    if (!this.isStopping) await process.call("start", addresses);
  }

  private handleStartFailure(process: ReplicaProcess, problem: string): void {
    if (this.process !== process || this.isStopping) return;
    if (!this.owner.restartsReplicas) return void this.owner.fail(problem);
    process.setExitReason(problem);
    void this.exit("SIGTERM", process);
  }

  /** Drains a process, which then runs the app's handlers and exits. */
  private restartForSignal(process: ReplicaProcess, signal: StopSignal): void {
    if (this.process !== process || this.isStopping) return;
    process.onSignal = undefined;
    process.setExitReason(`${this.name} was stopped by ${signal}`);
    void this.exit(signal, process);
    this.ready.clear();
    this.owner.notifyChanged();
  }

  /**
   * Counts timer intervals instead of elapsed time, so that a supervisor that was suspended does not
   * mark healthy replicas as unresponsive.
   */
  private startHealthChecks(process: ReplicaProcess): NodeJS.Timeout {
    const { limits } = this;
    let missedIntervals = 0;
    let waiting = false;
    const answered = (): void => {
      [missedIntervals, waiting] = [0, false];
      this.setUnresponsive(false);
    };
    return setInterval(() => {
      if (!this.loaded) return;
      if (!waiting) {
        waiting = true;
        process.call("ping", machineMs()).then(answered, () => {});
        return;
      }
      if (process.inspector?.mayHavePaused(REPORT_MS)) return;
      const unansweredMs = ++missedIntervals * REPORT_MS;
      if (unansweredMs >= UNRESPONSIVE_AFTER_MS && this.ready.size > 0) this.setUnresponsive(true);
      const notCreated = this.group.components.filter((component) => !this.ready.has(component));
      if (notCreated.length > 0 && unansweredMs >= limits.startTimeoutMs + TIMEOUT_MARGIN_MS) {
        const step = this.migrating ? `migrating ${this.migrating}` : `creating ${notCreated.join(" or ")}`;
        process.kill(
          `${this.name} has blocked its event loop for ${limits.startTimeoutMs / 1000}s while ${step}. Find the loop, or raise start_timeout under [serviceweaver].`,
        );
      } else if (notCreated.length === 0 && unansweredMs >= limits.healthTimeoutMs) {
        process.kill(
          `${this.name} answered no health check for ${limits.healthTimeoutMs / 1000}s (health_timeout). If it computes for that long, raise health_timeout under [serviceweaver.groups.${JSON.stringify(this.group.name)}].`,
        );
      }
    }, REPORT_MS);
  }

  private setUnresponsive(unresponsive: boolean): void {
    if (this.unresponsive === unresponsive) return;
    this.unresponsive = unresponsive;
    if (unresponsive) this.owner.log(LEVELS.warn, `${this.name} does not answer health checks`);
    else this.owner.log(LEVELS.info, `${this.name} answers again`);
    this.owner.notifyChanged();
  }

  private handleExit(exitReason: string): void {
    const reason =
      this.migrating && / exited with code \d+$/.test(exitReason)
        ? `${exitReason} while migrating ${this.migrating}. Return from migrate instead of calling process.exit.`
        : exitReason;
    const readyForMs = performance.now() - this.readyAt;
    this.process = undefined;
    this.ready.clear();
    [this.loaded, this.unresponsive, this.readyAt] = [false, false, Infinity];
    this.owner.notifyChanged();
    if (this.isStopping) return;
    this.lastError = reason;
    if (!this.owner.restartsReplicas) return void this.owner.fail(reason);
    this.consecutiveFailures = readyForMs >= STABLE_MS ? 1 : this.consecutiveFailures + 1;
    if (this.consecutiveFailures >= CRASH_LOOP_FAILURES && reason.endsWith("killed by SIGKILL"))
      this.lastError = `${reason} again. The kernel does that when memory runs out: check the memory limit.`;
    const delayMs = Math.min(FIRST_BACKOFF_MS * 2 ** (this.consecutiveFailures - 1), MAX_BACKOFF_MS);
    this.owner.log(LEVELS.error, `${this.lastError}\nRestarting ${this.name} in ${delayMs / 1000}s.`);
    this.restartTimer = setTimeout(() => {
      this.restarts++;
      try {
        this.launch();
      } catch (error) {
        // `spawn` throws some errors, such as a lack of memory, and emits the others as events.
        this.handleExit(`${this.name} could not be started: ${messageOf(error)}`);
      }
    }, delayMs);
  }
}
