// Records every file that an up-to-date run of the generator read or wrote. While none of those files
// changes, the output is still correct, and the compiler need not be loaded.
import { readdirSync } from "node:fs";
import path from "node:path";
import {
  changedFiles,
  FileRecorder,
  type Fingerprints,
  hash,
  readCacheFile,
  writeCacheFile,
} from "./cache-files.js";
import type { GeneratorJob, GeneratorResult } from "./job.js";

interface CacheEntry {
  readonly expose: readonly string[] | undefined;
  readonly provisional: boolean;
  readonly files: Fingerprints;
  /** For each of the user's source files, a hash of the text that `stripBodies` returns. */
  readonly strippedHashes: Record<string, string>;
  readonly outcome: GeneratorResult;
}

/**
 * The declaration files in a folder and its subfolders. A folder's other contents cannot affect the
 * output.
 */
function declarationsIn(dir: string, depth = 1): string[] {
  return readdirSync(dir, { withFileTypes: true }).flatMap((entry) => {
    if (!entry.isDirectory()) return /\.d\.[cm]?ts$/.test(entry.name) ? [path.join(dir, entry.name)] : [];
    const isSearched = depth > 0 && !/^(\.|node_modules$)/.test(entry.name);
    return isSearched ? declarationsIn(path.join(dir, entry.name), depth - 1) : [];
  });
}

function readFolder(dir: string): string {
  return declarationsIn(dir).sort().join("\0");
}

/**
 * The cached outcome of `job`, if no file has changed since it was recorded. With `readStripped`, a
 * source file counts as changed only if its text without function bodies has changed.
 */
export function readCache(
  job: GeneratorJob,
  readStripped?: (file: string) => string | undefined,
): GeneratorResult | undefined {
  try {
    const entry = readCacheFile<CacheEntry>(job, "generated") as CacheEntry;
    const { expose, provisional, files, strippedHashes, outcome } = entry;
    if (job.expose && JSON.stringify(job.expose) !== JSON.stringify(expose)) return undefined;
    if (job.expose && provisional && !job.provisional) return undefined;
    for (const file of changedFiles(files, readFolder)) {
      const stripped = strippedHashes[file] && readStripped?.(file);
      if (!stripped || hash(stripped) !== strippedHashes[file]) return undefined;
    }
    if (readStripped) writeCacheFile(job, "generated", entry);
    return outcome;
  } catch {
    return undefined;
  }
}

export class CacheRecorder extends FileRecorder {
  constructor() {
    super(readFolder);
  }

  save(job: GeneratorJob, outcome: GeneratorResult, strippedHashes: ReadonlyMap<string, string>): void {
    writeCacheFile(job, "generated", {
      expose: job.expose,
      provisional: job.provisional === true,
      files: this.files,
      strippedHashes: Object.fromEntries([...strippedHashes].map(([file, text]) => [file, hash(text)])),
      outcome: { ...outcome, changed: [] },
    } satisfies CacheEntry);
  }
}
