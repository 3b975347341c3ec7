// A deployment's log on disk: JSON lines in numbered segments, of which the oldest are deleted.
// The "v1" in a segment's name is the version of this format.
import { closeSync, openSync, readdirSync, rmSync, writeSync } from "node:fs";
import path from "node:path";
import type { LogEntry } from "./log-entry.js";

const SEGMENT_BYTES = 16 * 2 ** 20;
const MAX_SEGMENTS = 16;

/** The names of a log's segments, oldest first. */
export function segmentsIn(dir: string): string[] {
  return readdirSync(dir)
    .filter((name) => /^\d{9}\.v1\.jsonl$/.test(name))
    .sort();
}

export class LogStore {
  private fd: number | undefined;
  private bytes = 0;
  private pending = "";

  constructor(private readonly dir: string) {}

  /** The entry is written before the next turn of the event loop. */
  append(entry: LogEntry): void {
    if (this.pending === "") process.nextTick(() => this.flush());
    this.pending += `${JSON.stringify(entry)}\n`;
  }

  close(): void {
    this.flush();
    this.closeSegment();
  }

  private flush(): void {
    const text = this.pending;
    this.pending = "";
    try {
      if (text === "") return;
      this.fd ??= this.openSegment();
      this.bytes += writeSync(this.fd, text);
      if (this.bytes >= SEGMENT_BYTES) this.closeSegment();
    } catch {
      // A full disk costs log entries, and must not cost the deployment.
    }
  }

  private openSegment(): number {
    const segments = segmentsIn(this.dir);
    for (const old of segments.slice(0, 1 - MAX_SEGMENTS)) rmSync(path.join(this.dir, old), { force: true });
    const number = Number.parseInt(segments.at(-1) ?? "0", 10) + 1;
    return openSync(path.join(this.dir, `${String(number).padStart(9, "0")}.v1.jsonl`), "a", 0o600);
  }

  private closeSegment(): void {
    if (this.fd !== undefined) closeSync(this.fd);
    this.fd = undefined;
    this.bytes = 0;
  }
}
