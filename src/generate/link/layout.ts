// Where a version's modules are, and where they find the project's files and its packages.
import { existsSync } from "node:fs";
import path from "node:path";
import { pathToFileURL } from "node:url";
import { FROZEN_PACKAGES, MODULES } from "../../component/frozen-code.js";
import type { CompiledApp } from "../compile/compiled-app.js";

export interface Layout {
  /** The URL of the folder that `place` starts from: absolute, or relative to the frozen copy. */
  readonly rootUrl: string;
  /** A file's path where the app runs, from that folder. Undefined if the file will not be there. */
  place(file: string): string | undefined;
  /** Whether the package at `dir` is the one that `specifier` finds there. */
  findsPackage(specifier: string, dir: string): boolean;
}

/** The path within the frozen copy that mirrors a place. */
export function frozenPath(place: string): string {
  return `${MODULES}/${place}`.replaceAll("/node_modules/", `/${FROZEN_PACKAGES}/`);
}

/** The project and its packages stay where they are. */
export const IN_PLACE: Layout = {
  rootUrl: pathToFileURL("/").href,
  place: (file) => file.slice(1),
  findsPackage: () => true,
};

/** The links through which frozen modules find the same packages as their sources do, under IN_PLACE. */
export function packageLinks({ files }: CompiledApp): Record<string, string> {
  const dirs = new Set(Object.keys(files).map((file) => path.dirname(file)));
  for (const dir of dirs) dirs.add(path.dirname(dir));
  const links: Record<string, string> = {};
  for (const dir of dirs) {
    const modules = path.join(dir, "node_modules");
    if (existsSync(modules)) links[path.join(frozenPath(`${dir.slice(1)}/`), "node_modules")] = modules;
  }
  return links;
}
