// Where a version's modules are, and where they find the project's files and its packages.
import { existsSync } from "node:fs";
import path from "node:path";
import { pathToFileURL } from "node:url";
import { FROZEN_PACKAGES, MODULES } from "../../component/frozen-code.js";
import { isInside } from "../../config/project.js";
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

/** The folders of an app's modules, and all folders above those. */
function foldersOf({ files }: CompiledApp, layout: Layout): Set<string> {
  const dirs = new Set(Object.keys(files).flatMap((file) => (layout.place(file) ? path.dirname(file) : [])));
  for (const dir of dirs) dirs.add(path.dirname(dir));
  return dirs;
}

/** The links through which frozen modules find the same packages as their sources do, under IN_PLACE. */
export function packageLinks(app: CompiledApp): Record<string, string> {
  const links: Record<string, string> = {};
  for (const dir of foldersOf(app, IN_PLACE)) {
    const modules = path.join(dir, "node_modules");
    if (existsSync(modules)) links[path.join(frozenPath(`${dir.slice(1)}/`), "node_modules")] = modules;
  }
  return links;
}

/** The link that makes a path in tsconfig's `outDir` lead to a frozen module, with a relative target. */
export function outDirLink(app: CompiledApp, layout: Layout): Record<string, string> {
  const folders = foldersOf(app, layout);
  const [dir, rootDir] = app.outDir ?? [];
  if (!dir || !rootDir || !isInside(app.base, dir) || folders.has(dir) || !folders.has(rootDir)) return {};
  return { [frozenPath(layout.place(dir) as string)]: path.relative(path.dirname(dir), rootDir) || "." };
}

/**
 * The places of the project's folders whose mirrors need links to their other files. An app that has a path
 * into the frozen copy may go from there to its data.
 */
export function linkedFolders(app: CompiledApp, layout: Layout): string[] {
  if (!Object.values(app.files).some((each) => each.kind === "module" && each.codePaths.length > 0))
    return [];
  const folders = [...foldersOf(app, layout)].filter(
    (dir) => isInside(app.base, dir) && !dir.includes("/node_modules"),
  );
  return folders.sort().map((dir) => layout.place(dir) as string);
}
