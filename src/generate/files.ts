import { renameSync, writeFileSync } from "node:fs";

/** Replaces a file so that no reader, and no crash, sees half of it. */
export function writeAtomically(file: string, text: string, mode?: number): void {
  const temporary = `${file}.${process.pid}.tmp`;
  writeFileSync(temporary, text, { mode });
  renameSync(temporary, file);
}
