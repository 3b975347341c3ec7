// File operations, and what to say when a disk is full.
import fs from "node:fs";
import { constants } from "node:os";

/** Whether a write failed because a disk has no free blocks or inodes, or a quota is used up. */
export function isDiskFull(error: unknown): boolean {
  const { code, errno, syscall } = Object(error) as NodeJS.ErrnoException;
  // Linux also gives ENOSPC when it has no more file watches. Node 20 has no name for EDQUOT.
  if (code === "ENOSPC") return syscall !== "watch";
  return code === "EDQUOT" || errno === -constants.errno.EDQUOT;
}

/** Whether the disk that holds `dir` has less than 1 MiB free, or no free inode. */
export function hasNoRoom(dir: string): boolean {
  try {
    const { bavail, bsize, files, ffree } = fs.statfsSync(dir);
    return bavail * bsize < 2 ** 20 || (files > 0 && ffree === 0);
  } catch {
    return false;
  }
}

export function diskFullProblem(file: string): string {
  return `The disk that holds ${file} is full, or its quota is used up. Free some space there.`;
}

/** `fs.writeFileSync`, whose errors have the file's `path`. Node leaves it out once the file is open. */
export function writeFileSync(file: string, data: string | Uint8Array, options?: fs.WriteFileOptions): void {
  try {
    fs.writeFileSync(file, data, options);
  } catch (error) {
    (error as NodeJS.ErrnoException).path ??= file;
    throw error;
  }
}

/** A folder's entries, or none if it cannot be read. */
export function folderEntries(dir: string): fs.Dirent[] {
  try {
    return fs.readdirSync(dir, { withFileTypes: true });
  } catch {
    return [];
  }
}
