// `weaver dev`: each save is a rollout, so the ports stay open, and if a version fails, the last good
// version keeps serving.
import path from "node:path";
import { isSystemError, problemOf } from "../component/problem.js";
import { UserError } from "../component/user-error.js";
import { readProject } from "../config/project.js";
import type { TargetSchema } from "../config/target-schema.js";
import { generateProject, ResidentGenerator } from "../generate/run-generator.js";
import { stopBundler } from "../release/bundle/bundle.js";
import { makePlan } from "../release/make-plan.js";
import type { Plan } from "../replica/plan.js";
import type { LogEntry } from "../telemetry/logs/log-entry.js";
import { deployLocally } from "./deploy-locally.js";
import type { Deployment } from "./deployment.js";
import { SourceWatcher } from "./source-watcher.js";
import type { DeploymentStatus } from "./status.js";

export interface DevEvents {
  log(entry: LogEntry): void;
  note(text: string): void;
  /** Called when the code that was saved `tookMs` ago is serving. */
  serving(status: DeploymentStatus, tookMs: number): void;
  /**
   * Called when the saved code failed to build or start. If `stillServing`, the last good version is
   * serving.
   */
  failed(problem: string, stillServing: boolean): void;
}

export interface DevOptions {
  readonly configFile: string;
  readonly home: string;
  readonly target: string;
  readonly targets: readonly TargetSchema[];
  readonly inspect?: Plan["inspect"];
}

export class DevLoop {
  /** Settles once the loop has stopped. Rejects only for an internal error. */
  readonly ended: Promise<void>;
  private readonly generator = new ResidentGenerator();
  private readonly watcher = new SourceWatcher(
    () => this.requestReload(),
    (problem) => this.note(problem),
  );
  private readonly notes = new Set<string>();
  private sources: readonly string[] = [];
  private deployment: Deployment | undefined;
  private savedAt: number | undefined = performance.now();
  private wake: (() => void) | undefined;
  private stopped = false;
  /** Whether the last result shown to the user was a failure. */
  private failing = false;

  constructor(
    private readonly options: DevOptions,
    private readonly events: DevEvents,
  ) {
    this.ended = this.run().finally(async () => {
      await this.stop();
      await stopBundler();
    });
  }

  async stop(force = false, signal?: "SIGINT"): Promise<void> {
    this.stopped = true;
    this.wake?.();
    this.watcher.close();
    this.generator.close();
    await this.deployment?.stop(force, signal);
  }

  private get serving(): Plan | undefined {
    const supervisor = this.deployment?.supervisor;
    return supervisor?.isStopping ? undefined : supervisor?.current?.plan;
  }

  /** Shows each note once, instead of at every save. */
  private note(text: string): void {
    if (!this.notes.has(text)) this.events.note(text);
    this.notes.add(text);
  }

  private requestReload(): void {
    this.savedAt ??= performance.now();
    this.wake?.();
  }

  private async run(): Promise<void> {
    while (!this.stopped) {
      const { savedAt } = this;
      if (savedAt === undefined) {
        await new Promise<void>((resolve) => {
          this.wake = resolve;
        });
        continue;
      }
      this.savedAt = undefined;
      try {
        const status = await this.deploy(await this.build());
        this.failing = false;
        if (status) this.events.serving(status, performance.now() - savedAt);
      } catch (error) {
        if (this.stopped) return;
        if (!(error instanceof UserError) && !isSystemError(error)) throw error;
        this.failing = true;
        this.events.failed(problemOf(error), this.serving !== undefined);
      }
    }
  }

  private async build(): Promise<Plan> {
    const { configFile, target, targets } = this.options;
    const root = path.dirname(configFile);
    this.watcher.setFolders(root, this.sources);
    const project = readProject(configFile, targets);
    const { generator } = this;
    const { outline, notes, sources } = await generateProject(project, { provisional: true, generator });
    this.sources = sources;
    if (!this.stopped) this.watcher.setFolders(root, sources);
    for (const note of notes) this.note(note);
    return {
      ...(await makePlan(project, target, outline)),
      fastRollout: true,
      inspect: this.options.inspect,
    };
  }

  private async deploy(plan: Plan): Promise<DeploymentStatus | undefined> {
    const { serving, deployment } = this;
    if (this.stopped) return undefined;
    if (serving?.version === plan.version) return this.failing ? deployment?.status() : undefined;
    if (deployment && serving?.app === plan.app) return deployment.deploy(plan);
    this.deployment = undefined;
    await deployment?.stop();
    return deployLocally(plan, {
      home: this.options.home,
      detach: false,
      beside: true,
      onLog: this.events.log,
      onSupervising: (opened) => {
        this.deployment = opened;
        if (this.stopped) void opened.stop();
      },
    }).then((status) => {
      // "weaver stop" ends the loop. The loop continues if the deployment stopped because a version
      // failed and left nothing serving.
      const opened = this.deployment;
      opened?.once("stopped", () => this.deployment === opened && opened.supervisor.current && this.stop());
      return status;
    });
  }
}
