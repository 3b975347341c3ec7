// Finds the modules that an app may load by path, such as workers, migrations and entities.
import type { Dirent } from "node:fs";
import path from "node:path";
import { folderEntries } from "../../component/disk.js";
import { isInside, projectFolder } from "../../config/project.js";
import type { CompileJob } from "./compiled-app.js";

/** Bounds the search in a project that also holds data. */
const MAX_FOLDERS = 5000;
const TYPESCRIPT = /\.([cm]ts|tsx?)$/;
/** Files and folders that are neither code of the app nor its data. */
const IRRELEVANT =
  /^(\.|node_modules$|weaver\.client\.ts$|__(tests|mocks|snapshots)__$)|\.(md|d\.[cm]?ts|(test|spec|e2e-spec)\.\w+)$/;

type OtherFiles = "data" | "pages";

export class LooseFiles {
  readonly base: string;
  private readonly entryFolder: string;
  private readonly files: string[] = [];
  private readonly otherFiles = new Map<string, OtherFiles>();

  constructor(job: CompileJob, observeFolder: (dir: string) => void) {
    this.base = projectFolder(job);
    this.entryFolder = path.dirname(job.entry);
    const folders = [this.base];
    // Search the entry's folder first, in case the limit is reached.
    if (this.entryFolder !== this.base) folders.push(this.entryFolder);
    for (let count = 0; count < MAX_FOLDERS && folders.length > 0; count++) {
      const dir = folders.pop() as string;
      observeFolder(dir);
      const entries = folderEntries(dir);
      const isOtherProject =
        !isInside(this.entryFolder, dir) && !isInside(dir, this.entryFolder) && entries.some(marksProject);
      if (isOtherProject) this.markOther(dir, "pages");
      // Plain JavaScript among TypeScript is of the same kind, as older migrations are.
      const hasScripts =
        dir !== this.base && entries.some(({ name }) => TYPESCRIPT.test(name) && !IRRELEVANT.test(name));
      for (const entry of isOtherProject ? [] : entries) {
        const file = path.join(dir, entry.name);
        if (IRRELEVANT.test(entry.name) || file === this.entryFolder) continue;
        if (entry.isDirectory()) folders.push(file);
        else if (entry.isFile() && TYPESCRIPT.test(entry.name)) this.files.push(file);
        else if (hasScripts && /\.[cm]?js$/.test(entry.name)) this.files.push(file);
        else this.markOther(dir, entry.name.endsWith(".html") ? "pages" : "data");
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

  /** What a folder holds besides code, at any depth. */
  otherFilesIn(dir: string): "none" | OtherFiles {
    return this.otherFiles.get(dir) ?? "none";
  }

  private markOther(dir: string, kind: OtherFiles): void {
    for (let at = dir; isInside(this.base, at) && at !== path.dirname(at); at = path.dirname(at))
      if (this.otherFiles.get(at) !== "pages") this.otherFiles.set(at, kind);
  }
}

function marksProject({ name }: Dirent): boolean {
  return name === "package.json" || name === "tsconfig.json";
}

/** The names in a folder that decide what LooseFiles finds there, as text. Any one data file is like another. */
export function looseNamesIn(dir: string): string {
  const names = folderEntries(dir)
    .filter(({ name }) => !IRRELEVANT.test(name))
    .map((entry) =>
      entry.isDirectory() || /\.([cm]?[jt]sx?|json|html)$/.test(entry.name) ? entry.name : "",
    );
  return [...new Set(names)].sort().join("/");
}
