// Preloaded only under `weaver dev`, in the replica, its workers and its Node children. It records each use
// of node:fs in the journal (file-journal.ts), and changes no argument or result.
import childProcess from "node:child_process";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import path from "node:path";
import { fileURLToPath } from "node:url";
import { JOURNAL_VARIABLE, type JournalEntry, stampOf } from "./file-journal.js";

type Use = Exclude<JournalEntry[0], "unrecorded">;

/** What each function does with its first arguments. Streams call `open`. */
const USES: Record<string, Use[]> = {
  readFile: ["read"],
  openAsBlob: ["read"],
  readdir: ["list"],
  opendir: ["list"],
  copyFile: ["read", "write"],
  cp: ["read", "replace"],
  rename: ["replace", "replace"],
  rm: ["replace"],
  link: ["read", "write"],
  symlink: ["read", "write"],
  writeFile: ["write"],
  appendFile: ["write"],
  truncate: ["write"],
  utimes: ["write"],
  mkdir: ["write"],
  rmdir: ["write"],
  unlink: ["write"],
};
/** When a process has recorded this many entries, it forgets them, and may record them again. */
const MAX_REMEMBERED = 100_000;
const MAX_COMMAND_WORDS = 200;
const IN_PACKAGE = `${path.sep}node_modules${path.sep}`;

const { openSync, writeSync } = fs;
const recorded = new Set<string>();
let journal: number;

function append(entry: JournalEntry): void {
  writeSync(journal, `${JSON.stringify(entry)}\n`);
}

function isNew(key: string): boolean {
  if (recorded.size >= MAX_REMEMBERED) recorded.clear();
  return recorded.size < recorded.add(key).size;
}

function record(use: Use, given: unknown): void {
  const name = given instanceof URL ? fileURLToPath(given) : Buffer.isBuffer(given) ? String(given) : given;
  if (typeof name !== "string") return;
  const file = path.resolve(name);
  if (file.includes(IN_PACKAGE) || !isNew(`${use} ${file}`)) return;
  append(use === "read" || use === "list" ? [use, file, stampOf(file)] : [use, file]);
}

function recordOpen(file: unknown, flags: unknown): void {
  const { O_WRONLY, O_RDWR } = fs.constants;
  const writes =
    typeof flags === "number"
      ? flags & (O_WRONLY | O_RDWR)
      : typeof flags === "string" && /[wa+]/.test(flags);
  record(writes ? "write" : "read", file);
}

function recordUnrecorded(): void {
  if (isNew("unrecorded")) append(["unrecorded"]);
}

function recordCommand(command: unknown, args: unknown, options: unknown): void {
  recordUnrecorded();
  const { cwd = "." } = Object(Array.isArray(args) ? options : (args ?? options));
  const dir = cwd instanceof URL ? fileURLToPath(cwd) : cwd;
  const whole = [command, ...(Array.isArray(args) ? args : [])].map(String);
  const words = [...whole, ...whole.flatMap((text) => text.split(/[\s"'=<>;|&()]+/))];
  for (const word of words.slice(0, MAX_COMMAND_WORDS)) record("pass", path.resolve(dir, word));
}

/** Calls `before` ahead of each call of `owner[name]`. A Proxy keeps the function's name and properties. */
function observe(owner: object, name: string, before: (...args: unknown[]) => void): void {
  const original: unknown = Reflect.get(owner, name);
  if (typeof original !== "function") return;
  const apply = (target: typeof original, self: unknown, args: unknown[]): unknown => {
    try {
      before(...args);
    } catch {
      // The function itself reports a bad argument, and a full disk must not fail a read.
    }
    return Reflect.apply(target, self, args);
  };
  Reflect.set(owner, name, new Proxy(original, { apply }));
}

function observeFs(name: string, before: (...args: unknown[]) => void): void {
  observe(fs, name, before);
  observe(fs, `${name}Sync`, before);
  observe(fs.promises, name, before);
}

const journalFile = process.env[JOURNAL_VARIABLE];
// A detached child may outlive the journal.
if (journalFile && fs.existsSync(journalFile)) {
  journal = openSync(journalFile, "a");
  for (const [name, uses] of Object.entries(USES)) {
    observeFs(name, (...args) => {
      for (const [index, use] of uses.entries()) record(use, args[index]);
    });
  }
  observeFs("open", recordOpen);
  for (const name of ["fork", "spawn", "spawnSync", "exec", "execSync", "execFile", "execFileSync"])
    observe(childProcess, name, recordCommand);
  observe(process, "loadEnvFile", (file = ".env") => record("read", file));
  observe(process, "dlopen", recordUnrecorded);
  syncBuiltinESMExports();
}
