// For `weaver dev`: which files the app reads and which it writes, from the journal that its processes keep.
// A change to a file that the app reads restarts the app, unless the app writes that file too.
import {
  closeSync,
  existsSync,
  type FSWatcher,
  openSync,
  readFileSync,
  realpathSync,
  rmSync,
  watch,
} from "node:fs";
import path from "node:path";
import { PACKAGE_DIR } from "../component/entry-scripts.js";
import { displayPath } from "../config/project.js";
import { type JournalEntry, stampOf } from "../replica/file-journal.js";
import { newRunDir } from "../state/home.js";

/** Logs and databases, which native code or a shell may write without an entry in the journal. */
const OUTPUT = /\.(log|pid|lock|db|db3|sqlite3?|duckdb|mdb|wal)(\.\d+)?$|-(wal|shm|journal)$/i;
/** What an editor puts beside the file that it saves. */
const EDITOR_FILE = /^[.#]|(~|\.tmp|___jb_\w+___)$|^\d{4}$/;
/** A file that changes this soon after this many restarts in a row is taken to be the app's own output. */
const LOOP = { withinMs: 1000, restarts: 3 };

interface Read {
  stamp: string;
  readonly isListing: boolean;
  /** The last restart before the read. */
  readonly generation: number;
}

interface DataFileEvents {
  /** Called with a folder that must be watched from now on. */
  watch(folder: string): void;
  /** Called for a change that was made before its folder was watched. */
  changed(): void;
  note(text: string): void;
}

/** Resolves links, in as much of the path as exists. */
export function realPath(file: string): string {
  try {
    return realpathSync.native(file);
  } catch {
    const parent = path.dirname(file);
    return parent === file ? file : path.join(realPath(parent), path.basename(file));
  }
}

function* ancestors(file: string): Generator<string> {
  for (let dir = file; dir !== path.dirname(dir); dir = path.dirname(dir)) yield dir;
}

/** For a file in a folder that does not exist yet, this is the closest folder that does. */
function folderToWatch(file: string, isListing: boolean): string {
  return [...ancestors(isListing ? file : path.dirname(file))].find(existsSync) ?? path.parse(file).root;
}

function isInAny(folders: ReadonlySet<string>, file: string): boolean {
  return [...ancestors(file)].some((dir) => folders.has(dir));
}

export class DataFiles {
  readonly journal: string;
  private readonly descriptor: number;
  private readonly journalWatcher: FSWatcher | undefined;
  private partialLine: Buffer = Buffer.alloc(0);
  private readonly reads = new Map<string, Read>();
  /** The files that the app has written, and the folders that hold them. */
  private readonly written = new Set<string>();
  /** The folders whose whole content the app has written or deleted. */
  private readonly replaced = new Set<string>();
  /** The files that the app has named in a command. */
  private readonly passed = new Set<string>();
  /** The folders that never hold the app's data. */
  private readonly ignored: ReadonlySet<string>;
  /** The entries that someone else has added to a listed folder, or removed from it. */
  private readonly changedEntries = new Set<string>();
  private hasUnrecordedWriters = false;
  private generation = 0;
  private startedAt = 0;
  /** For each file, how many restarts in a row it has caused at once. */
  private quickRestarts = new Map<string, number>();

  constructor(
    home: string,
    private readonly events: DataFileEvents,
  ) {
    this.journal = path.join(newRunDir(home), "files.jsonl");
    this.descriptor = openSync(this.journal, "w+");
    this.ignored = new Set([home, path.join(PACKAGE_DIR, "dist"), "/proc", "/sys", "/dev"].map(realPath));
    try {
      this.journalWatcher = watch(this.journal, () => this.readJournal()).on("error", () => {});
    } catch {
      // The source watcher reports the limit on watches. Each of its events reads the journal too.
    }
  }

  close(): void {
    this.journalWatcher?.close();
    closeSync(this.descriptor);
    rmSync(path.dirname(this.journal), { recursive: true, force: true });
  }

  /** The folders in which a change may matter. */
  get folders(): string[] {
    return [...this.reads].map(([file, { isListing }]) => folderToWatch(file, isListing));
  }

  /** Whether the app has written `file`, or something in it. */
  isWritten(given: string): boolean {
    this.readJournal();
    const file = realPath(given);
    // A command reads the script or the config that it is given, but may well write a JSON file.
    if (this.passed.has(file) && file.endsWith(".json")) return true;
    return this.written.has(file) || isInAny(this.replaced, file);
  }

  /** Takes a watcher's event, and returns whether it may have changed what the app has read. */
  handleEvent(given: string): boolean {
    this.readJournal();
    const file = realPath(given);
    // The event may be that of a folder which was made, moved or deleted with files in it.
    const affected = [...this.reads].filter(([read]) => read === file || read.startsWith(file + path.sep));
    for (const [read, { isListing }] of affected) this.events.watch(folderToWatch(read, isListing));
    if (affected.some(([read]) => this.isStale(read))) return true;
    const isEntry = this.reads.get(path.dirname(file))?.isListing && !EDITOR_FILE.test(path.basename(file));
    if (isEntry && this.isEntryStale(file)) this.changedEntries.add(file);
    return this.changedEntries.has(file);
  }

  /** Whether anything that the app has read has changed. Each change is reported once. */
  takeChanges(): boolean {
    this.readJournal();
    const changed = [
      ...[...this.reads.keys()].filter((file) => this.isStale(file)),
      ...[...this.changedEntries].filter((file) => this.isEntryStale(file)),
    ];
    this.changedEntries.clear();
    for (const file of changed) {
      const readFile = this.reads.has(file) ? file : path.dirname(file);
      (this.reads.get(readFile) as Read).stamp = stampOf(readFile);
    }
    return this.withoutLoops(changed).length > 0;
  }

  /** Runs a restart. If it succeeds, forgets the reads of the versions before it. */
  async restart<T>(start: () => Promise<T>): Promise<T> {
    this.readJournal();
    this.generation++;
    const result = await start().finally(() => {
      this.startedAt = performance.now();
    });
    this.readJournal();
    for (const [file, read] of this.reads) if (read.generation < this.generation) this.reads.delete(file);
    return result;
  }

  private isOutput(file: string): boolean {
    return (
      this.written.has(file) || this.passed.has(file) || OUTPUT.test(file) || isInAny(this.replaced, file)
    );
  }

  private isStale(file: string): boolean {
    const read = this.reads.get(file);
    if (!read || this.isOutput(file)) return false;
    // A listed folder's entries are judged one by one, because the app may write some of them.
    return read.isListing ? !read.stamp !== !stampOf(file) : read.stamp !== stampOf(file);
  }

  private isEntryStale(file: string): boolean {
    const folder = path.dirname(file);
    const read = this.reads.get(folder);
    return read !== undefined && !this.isOutput(file) && read.stamp !== stampOf(folder);
  }

  /** Ends the loop in which each start changes, through code that keeps no journal, a file that it read. */
  private withoutLoops(changed: readonly string[]): string[] {
    const isQuick = this.hasUnrecordedWriters && performance.now() - this.startedAt < LOOP.withinMs;
    const counts = (isQuick ? changed : []).map(
      (file) => [file, (this.quickRestarts.get(file) ?? 0) + 1] as const,
    );
    if (changed.length > 0) this.quickRestarts = new Map(counts);
    for (const [file] of counts.filter(([, count]) => count > LOOP.restarts)) {
      this.written.add(file);
      this.events.note(
        `${displayPath(file)} changes after each start, so the app seems to write it. It no longer restarts the app.`,
      );
    }
    return changed.filter((file) => !this.written.has(file));
  }

  private readJournal(): void {
    // Reading from a descriptor continues where the last read ended.
    const bytes = Buffer.concat([this.partialLine, readFileSync(this.descriptor)]);
    const end = bytes.lastIndexOf("\n") + 1;
    this.partialLine = bytes.subarray(end);
    const read = bytes
      .toString("utf8", 0, end)
      .split("\n")
      .flatMap((line) => this.add(line) ?? []);
    if (read.some((file) => this.isStale(file))) this.events.changed();
  }

  /** Returns the file, if the line records a read. */
  private add(line: string): string | undefined {
    let entry: JournalEntry;
    try {
      entry = JSON.parse(line);
    } catch {
      return undefined; // The end of the text, or a line that a full disk cut short.
    }
    if (entry[0] === "unrecorded") this.hasUnrecordedWriters = true;
    else if (entry[0] === "read" || entry[0] === "list") {
      const [file, isListing] = [realPath(entry[1]), entry[0] === "list"];
      if (isInAny(this.ignored, file)) return undefined;
      this.reads.set(file, { stamp: entry[2], isListing, generation: this.generation });
      this.events.watch(folderToWatch(file, isListing));
      return file;
    } else if (entry[0] === "pass") this.passed.add(realPath(entry[1]));
    else {
      const file = realPath(entry[1]);
      if (entry[0] === "replace") this.replaced.add(file);
      for (const written of ancestors(file)) this.written.add(written);
    }
    return undefined;
  }
}
