import { readFileSync, renameSync, writeFileSync } from "node:fs";
import path from "node:path";
import { findUpwards } from "../config/project.js";

/** Replaces a file so that no reader, and no crash, sees half of it. */
export function writeAtomically(file: string, text: string, mode?: number): void {
  const temporary = `${file}.${process.pid}.tmp`;
  writeFileSync(temporary, text, { mode });
  renameSync(temporary, file);
}

export function isEsmFile(file: string): boolean {
  if (/\.[cm][jt]s$/.test(file)) return /m[jt]s$/.test(file);
  const manifest = findUpwards(path.dirname(file), "package.json");
  return manifest !== undefined && /"type"\s*:\s*"module"/.test(readFileSync(manifest, "utf8"));
}
