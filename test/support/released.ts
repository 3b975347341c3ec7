// An earlier release, built from the repository's history. The first use packs it under .cache.
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from "node:fs";
import path from "node:path";
import { succeed } from "./programs.js";
import { REPO } from "./project.js";

export const RELEASE_COMMITS = {
  "0.1.0": "32258e286d2e756d8386c9e235c4f98ea7cd655e",
  "0.2.0": "52fda6049e2c9c9c46f1e4f9e2a224926c0dbecb",
};

/** The path of a release's package file. */
export async function packedRelease(version: keyof typeof RELEASE_COMMITS) {
  const commit = RELEASE_COMMITS[version];
  const tarball = path.join(REPO, ".cache", `weaver-ts-${commit}.tgz`);
  if (existsSync(tarball)) return tarball;

  mkdirSync(path.dirname(tarball), { recursive: true });
  const cwd = mkdtempSync(`${tarball}-`);
  try {
    await succeed("git", ["archive", `--output=${cwd}/source.tar`, commit], { cwd: REPO }).catch((error) => {
      throw new Error(`${error.message}\nIn a shallow clone, run "git fetch --unshallow".`);
    });
    await succeed("tar", ["-xf", "source.tar"], { cwd });
    await succeed("npm", ["ci", "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund"], { cwd });
    await succeed("npm", ["pack"], { cwd });
    renameSync(path.join(cwd, `weaver-ts-${version}.tgz`), tarball);
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
  return tarball;
}
