// Runs the generator if its output may be stale. The compiler takes hundreds of megabytes, so it
// gets a process of its own, and callers that live long never load it.
import { fork } from "node:child_process";
import { existsSync, readdirSync, realpathSync } from "node:fs";
import path from "node:path";
import { UserError } from "../component/user-error.js";
import { ConfigValue } from "../config/config-value.js";
import { exposedAnywhere } from "../config/grpc-config.js";
import { displayPath, type Project, readProject } from "../config/project.js";
import type { App } from "../runtime/app.js";
import { readCache } from "./cache.js";
import { generatedFile, type Job, type Outcome } from "./job.js";
import { writeStarterFiles } from "./starter-files.js";

function runGenerator(job: Job): Promise<Outcome> {
  const cached = readCache(job);
  if (cached) return Promise.resolve(cached);
  return new Promise((resolve, reject) => {
    const child = fork(path.join(__dirname, "generator-main.js"), {
      execArgv: [],
      stdio: ["ignore", "ignore", "inherit", "ipc"],
    });
    let answer: { outcome?: Outcome; problem?: string } = {};
    child.on("message", (message: typeof answer) => {
      answer = message;
    });
    child.on("error", reject);
    child.on("close", (code, signal) => {
      if (answer.outcome) resolve(answer.outcome);
      else
        reject(new UserError(answer.problem ?? `The generator crashed (${signal ?? `exit code ${code}`}).`));
    });
    child.send(job);
  });
}

/** Config files in one folder share the generated files, so what any of them exposes counts. */
function exposedBy(project: Project): string[] {
  const exposed = ({ source }: Project): string[] => exposedAnywhere(ConfigValue.parse(source, process.env));
  const siblings = readdirSync(project.root)
    .filter((name) => name.endsWith(".toml"))
    .flatMap((name) => {
      try {
        const sibling = readProject(path.join(project.root, name));
        return sibling.entry === project.entry ? exposed(sibling) : [];
      } catch {
        return []; // Some other tool's file.
      }
    });
  return [...new Set([...exposed(project), ...siblings])].sort();
}

export async function generateProject(
  project: Project,
  options: Pick<Job, "check" | "allowBreaking"> = {},
): Promise<Outcome> {
  const { root, entry } = project;
  const outcome = await runGenerator({ root, entry, expose: exposedBy(project), ...options });
  return options.check ? outcome : { ...outcome, changed: [...outcome.changed, ...writeStarterFiles(root)] };
}

/** Where an app's sources are, unless it was compiled and runs without them. */
export function sourcesOf(app: App): Pick<Job, "root" | "entry"> | undefined {
  const file = app["~file"];
  if (!file?.endsWith(".ts")) return undefined;
  const [root, entry] = [app["~definition"].root, app["~definition"].entry].map((to) =>
    path.resolve(path.dirname(file), to),
  ) as [string, string];
  return existsSync(entry) ? { root: realpathSync(root), entry: realpathSync(entry) } : undefined;
}

const checked = new WeakMap<App, Promise<void>>();

/** Fails if `app` no longer matches its sources, because its codecs would drop new fields in silence. */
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
