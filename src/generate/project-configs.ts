// A project may have many config files: overlays, and whole copies in any of its folders. All that name
// one entry share one lock and one set of generated files, which must not depend on which was given.
import { existsSync, readFileSync, realpathSync } from "node:fs";
import path from "node:path";
import { folderEntries } from "../component/disk.js";
import { messageOf } from "../component/user-error.js";
import { entryIn } from "../config/config.js";
import { ConfigValue } from "../config/config-value.js";
import { exposedAnywhere } from "../config/grpc-config.js";
import { splitOverlayFile } from "../config/overlays.js";
import { CONFIG_NAME, displayPath, findUpwards, type Project } from "../config/project.js";
import { readTextFile } from "../config/text-file.js";
import { lockFileIn } from "./job.js";
import { parseLock } from "./lock/lock.js";

/** How far below the project's top folder config files are looked for. */
const MAX_DEPTH = 3;
const MAX_FOLDERS = 2000;

export interface SharedOutput {
  /** The folder that holds proto/. */
  readonly root: string;
  /** What any of the configs exposes, in any environment and on any target. */
  readonly expose: string[];
  readonly notes: string[];
}

function parseFile(file: string, { source: { targets } }: Project): ConfigValue {
  const label = displayPath(file);
  return ConfigValue.parse({ label, text: readTextFile(file, label), targets }, process.env);
}

/** Whether a file is a config for the project's entry. Undefined if it names no entry, or cannot be read. */
function hasSameEntry(file: string, project: Project): boolean | undefined {
  try {
    const entry = entryIn(parseFile(file, project).child("serviceweaver"));
    const named = entry && path.resolve(path.dirname(file), entry.string());
    return named === undefined ? undefined : existsSync(named) && realpathSync(named) === project.entry;
  } catch {
    return undefined;
  }
}

/** Whether a file that is not valid TOML has the line that makes it a config for the project's entry. */
function isBrokenCopy(file: string, { entry }: Project): boolean {
  try {
    const [, named] = /^\s*(?:entry|binary)\s*=\s*["'](.+?)["']/m.exec(readFileSync(file, "utf8")) ?? [];
    return named !== undefined && realpathSync(path.resolve(path.dirname(file), named)) === entry;
  } catch {
    return false;
  }
}

/** The entry's package, or a folder above it whose weaver.toml names the entry. */
function topFolder(project: Project): string {
  const manifest = findUpwards(path.dirname(project.entry), "package.json");
  let top = path.dirname(manifest ?? project.entry);
  for (let dir = top; dir !== path.dirname(dir); dir = path.dirname(dir)) {
    const file = path.join(dir, CONFIG_NAME);
    if (existsSync(file) && hasSameEntry(file, project)) top = dir;
  }
  return top;
}

/** The .toml files in and below `top`, the least deep first. */
function tomlFiles(top: string, maxDepth: number): string[] {
  const files: string[] = [];
  const queue = [{ dir: top, depth: 0 }];
  for (const { dir, depth } of queue) {
    for (const entry of folderEntries(dir).sort((a, b) => (a.name < b.name ? -1 : 1))) {
      const file = path.join(dir, entry.name);
      if (!entry.isDirectory()) {
        if (entry.name.endsWith(".toml")) files.push(file);
      } else if (depth < maxDepth && queue.length < MAX_FOLDERS && !/^(\.|node_modules$)/.test(entry.name)) {
        queue.push({ dir: file, depth: depth + 1 });
      }
    }
  }
  return files;
}

/** The project's configs and their overlays, the least deep first. */
function configFiles(project: Project): string[] {
  const given = path.join(project.root, path.basename(project.source.label));
  const inProject = tomlFiles(topFolder(project), MAX_DEPTH);
  // The other configs cannot find a config that lies elsewhere, so its folder keeps a lock of its own.
  const isFound = inProject.some((file) => path.dirname(file) === project.root);
  const files = new Set([...(isFound ? inProject : tomlFiles(project.root, 0)), given]);
  const verdicts = new Map([...files].map((file) => [file, file === given || hasSameEntry(file, project)]));
  const isOverlay = (file: string): boolean => {
    const config = splitOverlayFile(file)?.config ?? "";
    return verdicts.get(config) ?? config === `${given}.toml`;
  };
  return [...files].filter((file) => verdicts.get(file) ?? (isOverlay(file) || isBrokenCopy(file, project)));
}

function exposedInLock(root: string): string[] {
  const [file, label] = [lockFileIn(root), displayPath(lockFileIn(root))];
  const methods = existsSync(file) ? parseLock(readTextFile(file, label), label).methods : {};
  return Object.keys(methods).filter((name) => methods[name]?.exposed);
}

export function sharedOutputOf(project: Project): SharedOutput {
  // A mistake in the given config is an error.
  const own = exposedAnywhere(ConfigValue.parse(project.source, process.env));
  const files = configFiles(project);
  const folders = [...new Set(files.map((file) => path.dirname(file)))];
  const locked = folders.filter((dir) => existsSync(lockFileIn(dir)));
  const main = locked[0] ?? (folders[0] as string);
  // Before 0.3.0 each folder got a lock. Their numbers may differ, so a folder that has one keeps it.
  const rootFor = (dir: string): string => (locked.includes(dir) ? dir : main);
  const root = rootFor(project.root);
  const notes = locked.slice(1).map((dir) => {
    const [second, first] = [displayPath(lockFileIn(dir)), displayPath(lockFileIn(main))];
    return `${second} is a second lock for this app. Once its callers use the .proto files beside ${first}, delete it with its generated .proto files.`;
  });
  const exposedBy = (file: string): string[] => {
    try {
      return exposedAnywhere(parseFile(file, project));
    } catch (error) {
      // A mistake in one environment must neither stop the others nor leave its methods unguarded.
      notes.push(`${messageOf(error)} Until then, all that the lock says is exposed stays guarded.`);
      return exposedInLock(root);
    }
  };
  const sharing = files.filter((file) => rootFor(path.dirname(file)) === root);
  return { root, expose: [...new Set([...own, ...sharing.flatMap(exposedBy)])].sort(), notes };
}
