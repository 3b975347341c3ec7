// What the caches of the generator and the compiler share: where they are stored, and how they tell that a
// file has changed. A cache is only a shortcut, so one that cannot be read or written is ignored.
import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, statSync } from "node:fs";
import path from "node:path";
import { findUpwards } from "../config/project.js";
import { writeAtomically } from "../config/text-file.js";

/** A stamp (inode, size and change time) and a hash of the content, or null if the file does not exist. */
type Fingerprint = [stamp: string, hash: string] | null;
export type Fingerprints = Record<string, Fingerprint>;

/** The part of a folder's contents that a cache depends on, as text. */
type FolderReader = (dir: string) => string;

interface CachedProject {
  readonly root: string;
  readonly entry: string;
}

export function hash(data: string | Buffer): string {
  return createHash("sha256").update(data).digest("hex").slice(0, 32);
}

/** If the file's stamp equals that of `known`, the content is not hashed again. */
function fingerprint(file: string, readFolder: FolderReader, known?: Fingerprint): Fingerprint {
  try {
    const stats = statSync(file, { throwIfNoEntry: false });
    if (!stats) return null;
    if (stats.isDirectory()) return ["", hash(readFolder(file))];
    const stamp = `${stats.ino} ${stats.size} ${stats.ctimeMs}`;
    return stamp === known?.[0] ? known : [stamp, hash(readFileSync(file))];
  } catch {
    return null;
  }
}

/** Yields each file whose content has changed, and brings its fingerprint up to date. */
export function* changedFiles(files: Fingerprints, readFolder: FolderReader): Generator<string> {
  for (const [file, known] of Object.entries(files)) {
    files[file] = fingerprint(file, readFolder, known);
    if (files[file]?.[1] !== known?.[1]) yield file;
  }
}

/** Records the files that one run reads and writes. */
export class FileRecorder {
  readonly files: Fingerprints = {};

  constructor(private readonly readFolder: FolderReader) {}

  /** Call this before reading a file, so that an edit during the run makes the cache miss. */
  readonly observe = (file: string): void => {
    if (!(file in this.files)) this.refresh(file);
  };

  /** Call this after writing a file. */
  refresh(file: string): void {
    this.files[file] = fingerprint(file, this.readFolder);
  }

  /** Observes a file, and returns the hash of its content if it exists. */
  hashOf(file: string): string | undefined {
    this.observe(file);
    return this.files[file]?.[1];
  }
}

/** The path of a file or folder in a project's cache, if the project can have one. */
export function cachePath({ root, entry }: CachedProject, name: string): string | undefined {
  const modules = findUpwards(root, "node_modules");
  return (
    modules && path.join(modules, ".cache", "weaver-ts", hash([root, entry, __dirname].join("\0")), name)
  );
}

export function readCacheFile<Entry>(project: CachedProject, name: string): Entry | undefined {
  try {
    return JSON.parse(readFileSync(cachePath(project, `${name}.json`) as string, "utf8"));
  } catch {
    return undefined;
  }
}

export function writeCacheFile(project: CachedProject, name: string, entry: object): void {
  const file = cachePath(project, `${name}.json`);
  try {
    if (!file) return;
    mkdirSync(path.dirname(file), { recursive: true });
    writeAtomically(file, JSON.stringify(entry));
  } catch {
    // The next run is slower, but still correct.
  }
}
