// The frozen copy on this machine's disk.
import {
  copyFileSync,
  cpSync,
  linkSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  realpathSync,
  rmSync,
  symlinkSync,
} from "node:fs";
import path from "node:path";
import { writeFileSync } from "../component/disk.js";
import { CODE_PRELOAD, type FrozenCode, MODULES } from "../component/frozen-code.js";
import type { Plan } from "../replica/plan.js";
import { unmirroredEntries } from "./mirror-links.js";

/** The state folder may be on another file system than the cache. */
function linkOrCopy(from: string, to: string): void {
  try {
    linkSync(from, to);
  } catch {
    copyFileSync(from, to);
  }
}

function writeFile(dir: string, name: string, { files, cache }: FrozenCode): void {
  const stored = cache?.names[name];
  if (stored) linkOrCopy(`${cache.dir}/${stored}`, `${dir}/${name}`);
  else writeFileSync(`${dir}/${name}`, files[name] as string, { mode: 0o600 });
}

/** Writes the code into `dir`. `onPreload` is called as soon as the preload script is there. */
export function writeCode(dir: string, code: FrozenCode, onPreload?: () => void): void {
  writeFile(dir, CODE_PRELOAD, code);
  onPreload?.();
  const names = Object.keys(code.cache?.names ?? code.files);
  const folders = new Set([...names, ...Object.keys(code.links)].map((name) => path.dirname(name)));
  for (const folder of folders) mkdirSync(path.join(dir, folder), { recursive: true, mode: 0o700 });
  for (const name of names) if (name !== CODE_PRELOAD) writeFile(dir, name, code);
  for (const [name, target] of Object.entries(code.links))
    symlinkSync(target, path.join(dir, name), "junction");
  for (const folder of code.linkedFolders) {
    const [source, frozen] = [`/${folder}`, path.join(dir, MODULES, folder)];
    for (const name of unmirroredEntries(source, frozen))
      symlinkSync(path.join(source, name), path.join(frozen, name));
  }
}

/** Copies to the project whatever the app has created in a folder of its frozen copy. */
function keepCreatedFiles(dir: string, code: FrozenCode): void {
  const own = new Set(Object.keys(code.cache?.names ?? code.files));
  for (const name of own) own.add(path.dirname(name));
  for (const folder of code.linkedFolders) {
    try {
      for (const entry of readdirSync(path.join(dir, MODULES, folder), { withFileTypes: true })) {
        const name = path.join(MODULES, folder, entry.name);
        if (!entry.isSymbolicLink() && !own.has(name))
          cpSync(path.join(dir, name), path.join("/", folder, entry.name), { recursive: true, force: false });
      }
    } catch {
      // The copy was not written whole, or the project is read-only. Neither may keep a version from stopping.
    }
  }
}

/** A plan's code in a supervisor's folder. It is written once, so a restart needs no free space. */
export class StoredCode {
  /** Empty until `write` is called. */
  dir = "";

  constructor(
    private readonly parent: string,
    private readonly plan: Plan,
  ) {}

  /**
   * Writes the code if that has not been done, and calls `launch` as early as it can, so that Node starts
   * meanwhile. A replica loads no module until it is told to, which is after this returns.
   */
  write(launch: () => void): void {
    const { code, version } = this.plan;
    if (typeof code === "string") this.dir = code;
    if (typeof code === "string" || this.dir) launch();
    else {
      this.dir = realpathSync.native(mkdtempSync(path.join(this.parent, `${version}-`)));
      writeCode(this.dir, code, launch);
    }
  }

  remove(): void {
    const { code } = this.plan;
    if (!this.dir || typeof code === "string") return;
    keepCreatedFiles(this.dir, code);
    rmSync(this.dir, { recursive: true, force: true });
  }
}
