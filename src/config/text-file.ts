import { isUtf8 } from "node:buffer";
import { readFileSync, renameSync, rmSync } from "node:fs";
import { writeFileSync } from "../component/disk.js";
import { messageOf, UserError } from "../component/user-error.js";

/** Reads a file that a person saved, in UTF-8 or UTF-16. `label` names it in errors. */
export function readTextFile(file: string, label: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(file);
  } catch (error) {
    const missing = (error as NodeJS.ErrnoException).code === "ENOENT";
    throw new UserError(`${label}: ${missing ? "there is no such file. Check the path." : messageOf(error)}`);
  }
  const start = bytes.subarray(0, 4).toString("hex");
  if (/^(fffe|..00)0000|^0000/.test(start))
    throw new UserError(`${label}: the file is UTF-32. Save it as UTF-8.`);
  // Without a byte-order mark, UTF-16 is recognised by the zero byte in its first character, which is
  // ASCII.
  const utf16 = /^(fffe|..00)/.test(start) ? "utf-16le" : /^(feff|00)/.test(start) ? "utf-16be" : undefined;
  if (utf16) {
    try {
      return new TextDecoder(utf16, { fatal: true }).decode(bytes);
    } catch {
      throw new UserError(`${label}: the file is damaged UTF-16. Save it as UTF-8.`);
    }
  }
  if (isUtf8(bytes)) return bytes.toString();
  const lines = bytes.toString("latin1").split("\n");
  const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, "latin1"))) + 1;
  throw new UserError(
    `${label}:${line}: this line is in a legacy code page, such as Windows-1252. Save the file as UTF-8.`,
  );
}

/** Replaces a file atomically, so that a concurrent read or a crash never finds it half written. */
export function writeAtomically(file: string, text: string, mode?: number): void {
  const temporary = `${file}.${process.pid}.tmp`;
  try {
    writeFileSync(temporary, text, { mode });
    renameSync(temporary, file);
  } finally {
    rmSync(temporary, { force: true });
  }
}
