// Keeps the last compiled app. While none of the files that it was made from changes, the compiler need not
// be loaded.
import { changedFiles, type Fingerprints, readCacheFile, writeCacheFile } from "../cache-files.js";
import type { CompiledApp, CompileJob } from "./compiled-app.js";
import { looseNamesIn } from "./loose-files.js";

interface Entry {
  readonly packageDir: string;
  readonly files: Fingerprints;
  readonly app: CompiledApp;
}

export function saveCompiledApp(job: CompileJob, files: Fingerprints, app: CompiledApp): void {
  writeCacheFile(job, "app", { packageDir: job.packageDir, files, app } satisfies Entry);
}

export function readCompiledApp(job: CompileJob): CompiledApp | undefined {
  const entry = readCacheFile<Entry>(job, "app");
  const isCurrent =
    entry?.packageDir === job.packageDir && changedFiles(entry.files, looseNamesIn).next().done;
  return isCurrent ? entry.app : undefined;
}
