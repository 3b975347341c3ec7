// Generates or compiles, if the last output may be stale.
import { existsSync, realpathSync } from "node:fs";
import { createRequire } from "node:module";
import path from "node:path";
import type { FrozenCode } from "../component/frozen-code.js";
import { UserError } from "../component/user-error.js";
import { VERSION } from "../component/version.js";
import { displayPath, type Project, packageDirOf } from "../config/project.js";
import type { App } from "../runtime/app.js";
import { readCache } from "./cache.js";
import type { CompiledApp, CompileJob } from "./compile/compiled-app.js";
import { writeStarterFiles } from "./init/starter-files.js";
import { type GeneratorJob, type GeneratorResult, generatedFile } from "./job.js";
import { readCachedCode } from "./link/code-cache.js";
import { sharedOutputOf } from "./project-configs.js";
import { ResidentGenerator } from "./resident-generator.js";

/** Serves the commands that have no generator of their own. They compile soon after they generate. */
const SHARED = new ResidentGenerator(1000);

async function runGenerator(job: GeneratorJob, resident?: ResidentGenerator): Promise<GeneratorResult> {
  const cached = readCache(job);
  if (cached) resident?.warmUp(job);
  return cached ?? (resident ?? SHARED).run({ kind: "generate", job });
}

function compileJobOf(project: Project): CompileJob {
  return { root: project.root, entry: project.entry, packageDir: packageDirOf(project) };
}

/** Compiles a project whose generated files are up to date. */
export function compileProject(project: Project): Promise<CompiledApp> {
  return SHARED.run({ kind: "compile", job: compileJobOf(project) });
}

/** Compiles such a project to a frozen copy that runs on this machine, beside the project. */
export async function freezeProject(project: Project, generator = SHARED): Promise<FrozenCode> {
  const job = compileJobOf(project);
  return readCachedCode(job) ?? generator.run({ kind: "freeze", job });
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
