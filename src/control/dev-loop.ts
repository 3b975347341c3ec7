// `weaver dev`: each save is a rollout, so the ports stay open, and if a version fails, the last good
// version keeps serving.
import { createHash } from "node:crypto";
import path from "node:path";
import { entryScript } from "../component/entry-scripts.js";
import { isSystemError, problemOf } from "../component/problem.js";
import { UserError } from "../component/user-error.js";
import { DOT_ENV, loadDevEnvFiles } from "../config/env-file.js";
import { readProject } from "../config/project.js";
import type { TargetSchema } from "../config/target-schema.js";
import { ResidentGenerator } from "../generate/resident-generator.js";
import { generateProject } from "../generate/run-generator.js";
import { makePlan } from "../release/make-plan.js";
import { JOURNAL_VARIABLE } from "../replica/file-journal.js";
import type { Plan } from "../replica/plan.js";
import type { LogEntry } from "../telemetry/logs/log-entry.js";
import { DataFiles, realPath } from "./data-files.js";
import { deployLocally } from "./deploy-locally.js";
import type { Deployment } from "./deployment.js";
import { SourceWatcher } from "./source-watcher.js";
import type { DeploymentStatus } from "./status.js";

export interface DevEvents {
  log(entry: LogEntry): void;
  note(text: string): void;
  /** Called for each of the generator's warnings that the last build did not have. */
  warn(text: string): void;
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
  /** The values of `--env` and `--env-file`. */
  readonly env?: string | undefined;
  readonly envFiles: readonly string[];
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
    (file, isSource) => this.matters(file, isSource),
    () => this.requestReload(),
    (problem) => this.note(problem),
  );
  private readonly notes = new Set<string>();
  private warnings: readonly string[] = [];
  private readonly dataFiles: DataFiles;
  private readonly root: string;
  /** The env files and the config, which may have any name. */
  private readonly settingsFiles: readonly string[];
  private sources: readonly string[] = [];
  /** Counts the changes to variables and data files, which a plan's version does not cover. */
  private revision = 0;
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
    const { configFile, envFiles, home } = options;
    this.root = realPath(path.dirname(configFile));
    const named = [
      ...[DOT_ENV, path.basename(configFile)].map((name) => path.join(this.root, name)),
      ...envFiles,
    ];
    this.settingsFiles = named.flatMap((file) => [file, realPath(file)]);
    this.dataFiles = new DataFiles(home, {
      watch: (folder) => !this.stopped && this.watcher.add(folder),
      changed: () => this.requestReload(),
      note: (text) => this.note(text),
    });
    this.ended = this.run().finally(async () => {
      await this.stop();
      this.dataFiles.close();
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

  private matters(file: string, isSource: boolean): boolean {
    if (this.dataFiles.handleEvent(file) || this.sources.includes(file)) return true;
    return (isSource || this.settingsFiles.includes(file)) && !this.dataFiles.isWritten(file);
  }

  private watchFolders(): void {
    const folders = [...this.sources, ...this.settingsFiles].map((file) => path.dirname(file));
    if (!this.stopped) this.watcher.setFolders(this.root, [...folders, ...this.dataFiles.folders]);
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
    const { configFile, env, envFiles, target, targets } = this.options;
    this.watchFolders();
    if (this.dataFiles.takeChanges()) this.revision++;
    if (loadDevEnvFiles(configFile, envFiles, (text) => this.note(text))) this.revision++;
    const project = readProject(configFile, targets, env);
    const { generator } = this;
    const { outline, notes, warnings, sources } = await generateProject(project, {
      provisional: true,
      generator,
    });
    this.sources = sources;
    this.watchFolders();
    for (const note of notes) this.note(note);
    for (const warning of warnings) if (!this.warnings.includes(warning)) this.events.warn(warning);
    this.warnings = warnings;
    const plan = await makePlan({ project, outline }, target, generator);
    const revised = createHash("sha256").update(`${plan.version} ${this.revision}`).digest("hex").slice(0, 8);
    return {
      ...plan,
      version: this.revision === 0 ? plan.version : revised,
      env: { ...plan.env, [JOURNAL_VARIABLE]: this.dataFiles.journal },
      preload: entryScript("fileJournal"),
      fastRollout: true,
      checkCalls: true,
      inspect: this.options.inspect,
    };
  }

  private async deploy(plan: Plan): Promise<DeploymentStatus | undefined> {
    const { serving, deployment } = this;
    if (this.stopped) return undefined;
    if (serving?.version === plan.version) return this.failing ? deployment?.status() : undefined;
    return this.dataFiles.restart(() => this.start(plan));
  }

  private async start(plan: Plan): Promise<DeploymentStatus> {
    const { serving, deployment } = this;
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
