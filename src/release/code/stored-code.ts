// The frozen copy on this machine's disk.
import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from "node:fs";
import path from "node:path";
import { writeFileSync } from "../../component/disk.js";
import type { FrozenCode, Plan } from "../../replica/plan.js";

/** Writes the code into `dir`, which only its owner can read. */
export function writeCode(dir: string, { files, links }: FrozenCode): void {
  const folders = new Set([...Object.keys(files), ...Object.keys(links)].map((name) => path.dirname(name)));
  for (const folder of folders) mkdirSync(path.join(dir, folder), { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(path.join(dir, name), text);
  for (const [name, target] of Object.entries(links)) symlinkSync(target, path.join(dir, name), "junction");
}

/** A plan's code in a supervisor's folder. It is written once, so a restart needs no free space. */
export class StoredCode {
  private dir: string | undefined;

  constructor(
    private readonly parent: string,
    private readonly plan: Plan,
  ) {}

  /** Returns the code's folder, and writes it on the first call. */
  write(): string {
    const { code, version } = this.plan;
    if (typeof code === "string") return code;
    if (!this.dir) {
      this.dir = realpathSync(mkdtempSync(path.join(this.parent, `${version}-`)));
      writeCode(this.dir, code);
    }
    return this.dir;
  }

  remove(): void {
    if (this.dir) rmSync(this.dir, { recursive: true, force: true });
  }
}
