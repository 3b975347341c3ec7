// Detects when a project's code, config or data is saved. It watches folders instead of files, because many
// editors save by renaming a new file over the old file, and because a missing file may be created.
import { type FSWatcher, statSync, watch } from "node:fs";
import path from "node:path";
import { folderEntries } from "../component/disk.js";

/** One save can cause several events. */
const DEBOUNCE_MS = 25;
const MAX_FOLDERS = 2000;
const SOURCE = /^[^.].*\.([cm]?[jt]sx?|json|toml)$/;
const GENERATED = /^weaver\.(gen\.ts|client\.ts|lock\.json)$/;
const SKIPPED_FOLDER = /^(\.|node_modules$)/;

export class SourceWatcher {
  private readonly watchers = new Map<string, FSWatcher>();
  private timer: NodeJS.Timeout | undefined;

  /** `matters` decides each event. `isSource` is whether the path looks like code, config or a folder. */
  constructor(
    private readonly matters: (file: string, isSource: boolean) => boolean,
    private readonly onChange: () => void,
    private readonly onProblem: (problem: string) => void,
  ) {}

  /** Watches `others` and all folders in `root`, and no more. */
  setFolders(root: string, others: readonly string[]): void {
    const folders = new Set(others);
    const queue = [root];
    for (const folder of queue) {
      if (folders.add(folder).size >= MAX_FOLDERS) break;
      queue.push(...foldersIn(folder));
    }
    // Recreate all watchers, because a folder that was replaced needs a new watcher. Start the new
    // watchers before closing the old watchers, so that no event is missed.
    const before = [...this.watchers.values()];
    this.watchers.clear();
    for (const folder of folders) this.add(folder);
    for (const watcher of before) watcher.close();
  }

  close(): void {
    clearTimeout(this.timer);
    for (const watcher of this.watchers.values()) watcher.close();
  }

  /** Watches one more folder, until the next `setFolders`. */
  add(folder: string): void {
    if (this.watchers.has(folder)) return;
    try {
      const watcher = watch(folder, (_, name) => this.handleEvent(folder, name ?? "unknown.ts"));
      this.watchers.set(
        folder,
        watcher.on("error", () => watcher.close()),
      );
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === "ENOENT" || code === "ENOTDIR" || code === "EACCES") return;
      this.onProblem(
        `some folders cannot be watched (${code}), so saves in them go unnoticed. On Linux, raise fs.inotify.max_user_watches and max_user_instances.`,
      );
    }
  }

  private handleEvent(folder: string, name: string): void {
    const file = path.join(folder, name);
    const isSource = SOURCE.test(name) || (!SKIPPED_FOLDER.test(name) && isFolder(file));
    if (GENERATED.test(name) || !this.matters(file, isSource)) return;
    clearTimeout(this.timer);
    this.timer = setTimeout(this.onChange, DEBOUNCE_MS);
  }
}

function isFolder(file: string): boolean {
  try {
    return statSync(file).isDirectory();
  } catch {
    return false;
  }
}

function foldersIn(folder: string): string[] {
  return folderEntries(folder)
    .filter((entry) => entry.isDirectory() && !SKIPPED_FOLDER.test(entry.name))
    .map(({ name }) => path.join(folder, name));
}
