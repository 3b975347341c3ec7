// Finds the TypeScript files that an app may load by path, such as workers, migrations and entities.
import { type Dirent, readdirSync } from "node:fs";
import path from "node:path";
import { isInside, projectFolder } from "../../config/project.js";
import type { CompileJob, PathUse } from "./compiled-app.js";

/** Bounds the search in a project that also holds data. */
const MAX_FOLDERS = 5000;
const TYPESCRIPT = /\.([cm]ts|tsx?)$/;
/** Files and folders that are neither code of the app nor its data. */
const IRRELEVANT =
  /^(\.|node_modules$|weaver\.client\.ts$|__(tests|mocks|snapshots)__$)|\.(md|d\.[cm]?ts|(test|spec|e2e-spec)\.\w+)$/;

export class LooseFiles {
  private readonly base: string;
  private readonly entryFolder: string;
  private readonly files: string[] = [];
  /** The folders that hold, at any depth, a file that is not TypeScript. */
  private readonly mixedFolders = new Set<string>();

  constructor(job: CompileJob, observeFolder: (dir: string) => void) {
    this.base = projectFolder(job);
    this.entryFolder = path.dirname(job.entry);
    const folders = [this.base];
    // Search the entry's folder first, in case the limit is reached.
    if (this.entryFolder !== this.base) folders.push(this.entryFolder);
    for (let count = 0; count < MAX_FOLDERS && folders.length > 0; count++) {
      const dir = folders.pop() as string;
      observeFolder(dir);
      const entries = entriesOf(dir);
      const isOtherProject =
        !isInside(this.entryFolder, dir) && !isInside(dir, this.entryFolder) && entries.some(marksProject);
      if (isOtherProject) this.markMixed(dir);
      for (const entry of isOtherProject ? [] : entries) {
        const file = path.join(dir, entry.name);
        if (IRRELEVANT.test(entry.name) || file === this.entryFolder) continue;
        if (entry.isDirectory()) folders.push(file);
        else if (entry.isFile() && TYPESCRIPT.test(entry.name)) this.files.push(file);
        else this.markMixed(dir);
      }
    }
    this.files.sort();
  }

  /** Those in the entry's folder, and those elsewhere whose name or folder is among `pathSegments`. */
  namedBy(pathSegments: ReadonlySet<string>): string[] {
    return this.files.filter((file) => {
      const steps = path.relative(this.entryFolder, file).split(path.sep);
      if (steps[0] !== "..") return true;
      const name = steps.pop() as string;
      const spellings = [name, name.replace(/tsx?$/, "js"), name.replace(TYPESCRIPT, "")];
      return [...steps.filter((step) => step !== ".."), ...spellings].some((each) => pathSegments.has(each));
    });
  }

  /**
   * Whether a path that the module `from` builds names only compiled code: a .js file whose source is
   * TypeScript, a glob of such files, or a folder of nothing else. `outputs` are the compiled files' names.
   */
  namesCode(from: string, use: PathUse, outputs: ReadonlySet<string>): boolean {
    const dir = path.dirname(from);
    const named = path.resolve(path.join(dir, use.path));
    const [start = "", ...globbed] = named.split("*");
    const folder = globbed.length > 0 ? path.dirname(`${start}*`) : named;
    const inside = [...outputs].filter((file) => isInside(folder, file));
    if (globbed.length === 0)
      return (
        outputs.has(named) || (inside.length > 0 && !isInside(named, dir) && !this.mixedFolders.has(named))
      );
    const [, before = "", choices = "", after = ""] =
      /^([^{]*)\{?([^}]*)\}?(.*)/.exec(globbed.at(-1) ?? "") ?? [];
    const endings = choices.split(",").map((choice) => before + choice + after);
    const matchesOnlyCode = endings.every((ending) => /\.[cm]?[jt]sx?$/.test(ending));
    return matchesOnlyCode && inside.some((file) => endings.some((ending) => file.endsWith(ending)));
  }

  private markMixed(dir: string): void {
    for (let at = dir; isInside(this.base, at) && !this.mixedFolders.has(at); at = path.dirname(at))
      this.mixedFolders.add(at);
  }
}

function marksProject({ name }: Dirent): boolean {
  return name === "package.json" || name === "tsconfig.json";
}

function entriesOf(dir: string): Dirent[] {
  try {
    return readdirSync(dir, { withFileTypes: true });
  } catch {
    return [];
  }
}

/** The names in a folder that decide what LooseFiles finds there, as text. Any one data file is like another. */
export function looseNamesIn(dir: string): string {
  const names = entriesOf(dir)
    .filter(({ name }) => !IRRELEVANT.test(name))
    .map((entry) => (entry.isDirectory() || /\.([cm]?[jt]sx?|json)$/.test(entry.name) ? entry.name : ""));
  return [...new Set(names)].sort().join("/");
}
