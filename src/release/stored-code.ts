// The frozen copy on this machine's disk.
import { copyFileSync, linkSync, mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from "node:fs";
import path from "node:path";
import { writeFileSync } from "../component/disk.js";
import type { FrozenCode } from "../component/frozen-code.js";
import type { Plan } from "../replica/plan.js";

/** The state folder may be on another file system than the cache. */
function linkOrCopy(from: string, to: string): void {
  try {
    linkSync(from, to);
  } catch {
    copyFileSync(from, to);
  }
}

export function writeCode(dir: string, { files, cache, links }: FrozenCode): void {
  const cached = cache?.names ?? {};
  const folders = new Set([files, cached, links].flatMap(Object.keys).map((name) => path.dirname(name)));
  for (const folder of folders) mkdirSync(path.join(dir, folder), { recursive: true, mode: 0o700 });
  for (const [name, text] of Object.entries(files))
    writeFileSync(path.join(dir, name), text, { mode: 0o600 });
  for (const [name, stored] of Object.entries(cached))
    linkOrCopy(`${cache?.dir}/${stored}`, `${dir}/${name}`);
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
      this.dir = realpathSync.native(mkdtempSync(path.join(this.parent, `${version}-`)));
      writeCode(this.dir, code);
    }
    return this.dir;
  }

  remove(): void {
    if (this.dir) rmSync(this.dir, { recursive: true, force: true });
  }
}
