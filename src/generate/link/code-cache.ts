// Keeps the last frozen copy that was linked for this machine. While none of the files that it was made from
// changes, the compiler need not be loaded, and a supervisor needs only to make hard links to its files.
//
// Each file is named by the hash of its text, so an edit writes only the files that differ.
import { mkdirSync, readdirSync, rmSync, statSync } from "node:fs";
import path from "node:path";
import type { FrozenCode } from "../../component/frozen-code.js";
import { writeAtomically } from "../../config/text-file.js";
import {
  cachePath,
  changedFiles,
  type Fingerprints,
  hash,
  readCacheFile,
  writeCacheFile,
} from "../cache-files.js";
import type { CompileJob } from "../compile/compiled-app.js";
import { looseNamesIn } from "../compile/loose-files.js";

const FOLDER = "code";
const INDEX = `${FOLDER}/index`;

interface Entry {
  readonly packageDir: string;
  readonly inputs: Fingerprints;
  readonly code: FrozenCode;
}

export function readCachedCode(job: CompileJob): FrozenCode | undefined {
  const entry = readCacheFile<Entry>(job, INDEX);
  const isCurrent =
    entry?.packageDir === job.packageDir && changedFiles(entry.inputs, looseNamesIn).next().done;
  return isCurrent ? entry.code : undefined;
}

/** `inputs` are the files that the code was made from. */
export function cacheCode(
  job: CompileJob,
  linked: Omit<FrozenCode, "hash">,
  inputs: Fingerprints,
): FrozenCode {
  const { files } = linked;
  const names = Object.fromEntries(Object.entries(files).map(([file, text]) => [file, hash(text)]));
  const uncached = { ...linked, hash: hash(JSON.stringify(names)) };
  const dir = cachePath(job, FOLDER);
  if (!dir) return uncached;
  try {
    mkdirSync(path.dirname(dir), { recursive: true });
    // A hard link shares its file's mode, and all in the state folder is private.
    mkdirSync(dir, { recursive: true, mode: 0o700 });
    // Another command may have read the last index, and not yet made its links.
    const kept = new Set(Object.values({ ...readCacheFile<Entry>(job, INDEX)?.code.cache?.names }));
    for (const [file, name] of Object.entries(names)) {
      const [stored, text] = [path.join(dir, name), files[file] as string];
      if (statSync(stored, { throwIfNoEntry: false })?.size !== Buffer.byteLength(text))
        writeAtomically(stored, text, 0o600);
      kept.add(name);
    }
    for (const name of readdirSync(dir))
      if (!kept.has(name) && !name.includes(".")) rmSync(path.join(dir, name), { force: true });
  } catch {
    return uncached;
  }
  const code = { ...uncached, files: {}, cache: { dir, names } };
  writeCacheFile(job, INDEX, { packageDir: job.packageDir, inputs, code } satisfies Entry);
  return code;
}
