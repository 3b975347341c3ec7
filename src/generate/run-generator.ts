// Generates or compiles, if the last output may be stale. The compiler takes hundreds of megabytes, so it
// runs in a separate process, and long-lived callers never load it.
import { type ChildProcess, fork } from "node:child_process";
import { existsSync, realpathSync } from "node:fs";
import { createRequire } from "node:module";
import path from "node:path";
import { entryScript } from "../component/entry-scripts.js";
import { UserError } from "../component/user-error.js";
import { VERSION } from "../component/version.js";
import { displayPath, type Project, packageDirOf } from "../config/project.js";
import type { App } from "../runtime/app.js";
import { readCache } from "./cache.js";
import { readCompiledApp } from "./compile/app-cache.js";
import type { CompiledApp, CompileJob } from "./compile/compiled-app.js";
import { writeStarterFiles } from "./init/starter-files.js";
import { type GeneratorJob, type GeneratorRequest, type GeneratorResult, generatedFile } from "./job.js";
import { sharedOutputOf } from "./project-configs.js";

/** Keeps the compiler and its parsed files in memory between jobs. One job runs at a time. */
export class ResidentGenerator {
  private child: ChildProcess | undefined;
  private lastRun: Promise<unknown> = Promise.resolve();
  private closed = false;

  run(job: GeneratorJob): Promise<GeneratorResult> {
    return this.enqueue({ generate: job });
  }

  compile(job: CompileJob): Promise<CompiledApp> {
    return this.enqueue({ compile: job });
  }

  /** Loads the compiler in the background, unless an earlier run has loaded it. */
  warmUp(job: GeneratorJob): void {
    if (!this.child) this.run({ ...job, check: true, force: true }).catch(() => {});
  }

  close(): void {
    this.closed = true;
    this.child?.kill();
  }

  private enqueue<Result>(request: GeneratorRequest): Promise<Result> {
    const result = this.lastRun.then(() => this.send<Result>(request));
    this.lastRun = result.catch(() => {});
    return result;
  }

  private send<Result>(request: GeneratorRequest): Promise<Result> {
    if (this.closed) throw new UserError("The generator was stopped.");
    if (!this.child?.connected) {
      this.child = fork(entryScript("generator"), {
        // The type checker allocates fast, and a larger young generation avoids most garbage collections.
        execArgv: ["--max-semi-space-size=64", "--min-semi-space-size=32"],
        stdio: ["ignore", "ignore", "inherit", "ipc"],
      });
    }
    const { child } = this;
    return new Promise((resolve, reject) => {
      const crashed = (code: number | null, signal: string | null): void =>
        reject(new UserError(`The generator crashed (${signal ?? `exit code ${code}`}).`));
      child.on("error", reject).once("close", crashed);
      child.once("message", ({ outcome, problem }: { outcome?: Result; problem?: string }) => {
        child.off("error", reject).off("close", crashed);
        if (outcome) resolve(outcome);
        else reject(new UserError(problem));
      });
      child.send(request);
    });
  }
}

/** Runs `work` with `resident`, or else with a generator that is closed afterwards. */
export function withGenerator<Result>(
  resident: ResidentGenerator | undefined,
  work: (generator: ResidentGenerator) => Promise<Result>,
): Promise<Result> {
  const generator = resident ?? new ResidentGenerator();
  return work(generator).finally(() => resident || generator.close());
}

async function runGenerator(job: GeneratorJob, resident?: ResidentGenerator): Promise<GeneratorResult> {
  const cached = readCache(job);
  if (cached && job.provisional) resident?.warmUp(job);
  return cached ?? withGenerator(resident, (generator) => generator.run(job));
}

/** Compiles a project whose generated files are up to date. */
export async function compileProject(project: Project, resident?: ResidentGenerator): Promise<CompiledApp> {
  const job = { root: project.root, entry: project.entry, packageDir: packageDirOf(project) };
  return readCompiledApp(job) ?? withGenerator(resident, (generator) => generator.compile(job));
}

/**
 * The command may be installed globally, and the code that it generates works only with its own version of
 * weaver-ts.
 */
function checkVersion(entry: string): void {
  let installed: string;
  try {
    installed = createRequire(entry)("weaver-ts/package.json").version;
  } catch {
    return; // weaver-ts is not installed. The generator reports where the import fails.
  }
  if (installed === VERSION) return;
  throw new UserError(
    `Version mismatch: this weaver command is ${VERSION}, and the project has weaver-ts ${installed}. Run the project's own command, as "npx weaver", or install weaver-ts ${VERSION} in it.`,
  );
}

export async function generateProject(
  project: Project,
  {
    generator,
    ...options
  }: Pick<GeneratorJob, "check" | "allowBreaking" | "provisional"> & { generator?: ResidentGenerator } = {},
): Promise<GeneratorResult> {
  const { entry } = project;
  checkVersion(entry);
  const { root, expose, notes } = sharedOutputOf(project);
  const result = await runGenerator({ root, entry, expose, ...options }, generator);
  const outcome = { ...result, notes: [...notes, ...result.notes] };
  return options.check ? outcome : { ...outcome, changed: [...outcome.changed, ...writeStarterFiles(root)] };
}

/** The paths of an app's sources, or undefined if the app was compiled and runs without them. */
export function sourcesOf(app: App): Pick<GeneratorJob, "root" | "entry"> | undefined {
  const file = app["~file"];
  if (!file?.endsWith(".ts") || app["~definition"].client) return undefined;
  const [root, entry] = [app["~definition"].root, app["~definition"].entry].map((to) =>
    path.resolve(path.dirname(file), to),
  ) as [string, string];
  return existsSync(entry) ? { root: realpathSync(root), entry: realpathSync(entry) } : undefined;
}

const checked = new WeakMap<App, Promise<void>>();

/** Fails if `app` no longer matches its sources, because its codecs would silently drop new fields. */
export function assertFresh(app: App): Promise<void> {
  const check = async (): Promise<void> => {
    const sources = sourcesOf(app);
    if (!sources || (await runGenerator({ ...sources, check: true })).changed.length === 0) return;
    throw new UserError(
      `${displayPath(generatedFile(sources.entry))} is out of date. Run "weaver generate".`,
    );
  };
  if (!checked.has(app)) checked.set(app, check());
  return checked.get(app) as Promise<void>;
}
