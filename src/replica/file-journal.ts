// The file in which an app's processes record the files that they use, for `weaver dev`: a JSON array on
// each line. A process appends an entry before it acts, so the entry is there when the watcher sees a change.
import { statSync } from "node:fs";

/** The variable that holds the journal's path. */
export const JOURNAL_VARIABLE = "WEAVER_FILE_JOURNAL";

export type JournalEntry =
  | [use: "read" | "list", file: string, stamp: string]
  /** "replace" writes all that is in a folder too. */
  | [use: "write" | "replace", file: string]
  /** The file is on the command line of a child process, which may write it. */
  | [use: "pass", file: string]
  /** A child process or a native add-on has started, whose writes are not recorded. */
  | [use: "unrecorded"];

/** Changes when a file is created, written or deleted, and when a folder gains or loses an entry. */
export function stampOf(file: string): string {
  try {
    const stats = statSync(file);
    return stats.isFile() || stats.isDirectory() ? `${stats.ino} ${stats.size} ${stats.mtimeMs}` : "";
  } catch {
    return "";
  }
}
