// Runs an app's replicas on this machine, and replaces one version with the next. Every target
// uses it: `run` with one replica, `deploy` with many.
//
// A rollout starts the new version beside the old version, moves new connections to it, and drains the
// old version. Versions with singletons cannot overlap, so new connections wait while the old version
// stops and the new version finishes starting: the handover. If the new version then fails, or the
// deploy is cancelled, the old version is started again.
import { rmSync } from "node:fs";
import { problemOf } from "../component/problem.js";
import { UserError } from "../component/user-error.js";
import type { Plan } from "../replica/plan.js";
import type { StopSignal } from "../replica/replica-protocol.js";
import type { StopReason } from "../runtime/drain.js";
import { LEVELS, type LogEntry } from "../telemetry/logs/log-entry.js";
import { InspectorPorts } from "./inspector-port.js";
import { migrate } from "./migrations.js";
import { Reaper } from "./reaper.js";
import { SharedListeners } from "./shared-listeners.js";
import { type SupervisorContext, Version } from "./version.js";

const SHIFT_STEPS = 100;
const MAX_QUEUED_DEPLOYS = 16;

export class Supervisor {
  /** The version that serves. There is none before the first deploy has succeeded. */
  current: Version | undefined;
  /** Every version that has processes: the current version, and any that is starting or stopping. */
  readonly versions = new Set<Version>();
  /** The number of queued or running deploys. They run one at a time. */
  pendingDeploys = 0;
  private readonly context: SupervisorContext;
  private queue: Promise<unknown> = Promise.resolve();
  private stopping: Promise<void> | undefined;

  /** The supervisor owns `runDir` and `codeDir`, and removes them when it stops. */
  constructor(
    options: Pick<SupervisorContext, "home" | "runDir" | "codeDir" | "peers" | "monitor">,
    log: (entry: LogEntry) => void,
  ) {
    this.context = {
      ...options,
      log,
      sharedListeners: new SharedListeners(),
      inspectorPorts: new InspectorPorts(),
      reaper: new Reaper(options.runDir),
    };
  }

  get isStopping(): boolean {
    return this.stopping !== undefined;
  }

  /**
   * Resolves once `plan` is the only version serving. `signal` cancels the deploy, until the new version
   * has all new connections.
   */
  async deploy(plan: Plan, signal?: AbortSignal): Promise<void> {
    if (this.pendingDeploys >= MAX_QUEUED_DEPLOYS) {
      throw new UserError(
        `${this.pendingDeploys} deploys of ${plan.app} are waiting already. Try again when they have ended.`,
      );
    }
    this.pendingDeploys++;
    const done = this.queue.then(() => this.rollOut(plan, signal)).finally(() => this.pendingDeploys--);
    this.queue = done.catch(() => {});
    await done;
  }

  stop(signal?: StopSignal): Promise<void> {
    this.stopping ??= this.stopAll(signal);
    return this.stopping;
  }

  /** Stops without draining anything or running `onStop`. */
  kill(): Promise<void> {
    for (const version of this.versions) version.kill();
    return this.stop();
  }

  private async rollOut(plan: Plan, signal: AbortSignal | undefined): Promise<void> {
    const { peers } = this.context;
    const old = this.current;
    const next = this.add(plan);
    const cancel = (): void => next.fail("The deploy was called off.");
    if (signal?.aborted) cancel();
    signal?.addEventListener("abort", cancel);
    try {
      if (old) next.log(LEVELS.info, `starting version ${plan.version} beside ${old.plan.version}`);
      await this.start(next, old);
      if (old && !old.isStopping) await this.shiftTraffic(old, next);
      // Other supervisors may commit based on this supervisor's vote, so the deploy can no longer be
      // cancelled.
      signal?.removeEventListener("abort", cancel);
      next.restartsReplicas = true;
      await peers?.agree?.(next, "shifted");
    } catch (error) {
      await this.recover(next, old, error).catch((outcome) => {
        // The command that would have printed the outcome has gone.
        if (signal?.aborted) next.log(LEVELS.warn, problemOf(outcome));
        throw outcome;
      });
    } finally {
      signal?.removeEventListener("abort", cancel);
    }
    this.promote(next);
    // Flush so that the output of `create` is logged before the message that the version is ready.
    await Promise.all([next.flushOutput(), old && this.remove(old, "rollout")]);
  }

  /** Takes `next` through every step until all its replicas are ready. With singletons, this stops `old`. */
  private async start(next: Version, old: Version | undefined): Promise<void> {
    const { peers, monitor } = this.context;
    await peers?.agree?.(next, "begun");
    await monitor?.configure(next.plan, next.config);
    await next.load();
    await peers?.agree?.(next, "loaded");
    // Another host may still run the old instance of a singleton, even if this host has no old version.
    const mustWait = (name: string): boolean =>
      !!(old || next.plan.mesh) && next.config.singletons.includes(name);
    const { migrations } = next.wiring;
    const early = migrations.filter((name) => !mustWait(name));
    await migrate(next, early, "migrated", peers);
    await next.prepare();
    const handsOver = old && (old.hasSingletons || next.hasSingletons);
    if (handsOver && !old.plan.fastRollout) await next.during(old.callAll("prepareHandover"));
    await peers?.agree?.(next, "prepared");
    if (handsOver) {
      next.log(LEVELS.info, "handing over the singletons: new connections wait");
      await next.during(old.stop("handover"));
    }
    const late = migrations.filter(mustWait);
    if (late.length > 0) await peers?.agree?.(next, "stopped");
    await migrate(next, late, "singletons migrated", peers);
    await next.complete();
    await peers?.agree?.(next, "ready");
  }

  /** Gradually moves new connections to `next`. If a replica of `next` exits meanwhile, the rollout fails. */
  private async shiftTraffic(old: Version, next: Version): Promise<void> {
    const { rolloutMs } = next.config;
    if (rolloutMs === 0 || next.plan.fastRollout) return;
    next.log(LEVELS.info, `moving new connections to version ${next.plan.version} over ${rolloutMs / 1000}s`);
    for (let step = 1; step <= SHIFT_STEPS; step++) {
      next.weight = step / (SHIFT_STEPS + 1);
      old.weight = 1 - next.weight;
      this.context.sharedListeners.dispatch();
      await next.until(() => false, rolloutMs / SHIFT_STEPS);
    }
  }

  private async recover(next: Version, old: Version | undefined, error: unknown): Promise<never> {
    if (!old || this.stopping) {
      await this.remove(next, "rollout");
      throw error;
    }
    let outcome = "goes on serving";
    if (old.isStopping) outcome = await this.restart(old, this.remove(next, "handover"));
    else {
      void old.callAll("cancelHandover");
      this.promote(old);
      await this.remove(next, "rollout");
    }
    if (this.stopping) throw error;
    await this.context.monitor?.configure(old.plan, old.config).catch(() => {});
    throw new UserError(`${problemOf(error)}\nVersion ${old.plan.version} ${outcome}.`);
  }

  /**
   * Starts a version again after a failed handover, without its migrations. It loads while the failed
   * version stops. Returns the outcome, as the end of a sentence about the version.
   */
  private async restart(old: Version, failedHasStopped: Promise<void>): Promise<string> {
    let restarted: Version | undefined;
    try {
      await old.stop("handover");
      restarted = this.add(old.plan, old.code);
      await restarted.load();
      await restarted.prepare();
      await failedHasStopped;
      await restarted.complete();
      this.promote(restarted);
      return "was started again, and serves";
    } catch (error) {
      this.current = undefined;
      await Promise.all([failedHasStopped, restarted && this.remove(restarted, "stop")]);
      return `could not be started again either, so nothing serves: ${problemOf(error)}`;
    } finally {
      await this.remove(old, "stop");
    }
  }

  private add(plan: Plan, code?: Version["code"]): Version {
    if (this.stopping) throw new UserError(`${plan.app} is being stopped. Deploy it again when it has.`);
    const version = new Version(plan, this.context, code);
    this.versions.add(version);
    return version;
  }

  private promote(version: Version): void {
    for (const other of this.versions) other.weight = 0;
    version.weight = 1;
    version.restartsReplicas = true;
    const committed = this.context.peers?.whenCommitted?.();
    if (committed) void committed.then(() => version.activate());
    else version.activate();
    this.current = version;
    this.context.sharedListeners.dispatch();
  }

  private async remove(version: Version, reason: StopReason, signal?: StopSignal): Promise<void> {
    this.context.sharedListeners.removeBackend(version);
    await version.stop(reason, signal);
    this.context.inspectorPorts.release(version);
    this.versions.delete(version);
    if (![...this.versions].some(({ code }) => code === version.code)) version.code.remove();
  }

  private async stopAll(signal: StopSignal | undefined): Promise<void> {
    await Promise.all([...this.versions].map((version) => this.remove(version, "stop", signal)));
    await this.queue;
    rmSync(this.context.codeDir, { recursive: true, force: true });
  }

  /** The last step of stopping. Call it once the sockets in `runDir` are no longer needed. */
  async release(): Promise<void> {
    await this.context.reaper.close();
    rmSync(this.context.runDir, { recursive: true, force: true });
  }
}
