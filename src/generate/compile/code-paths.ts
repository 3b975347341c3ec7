// Decides which of the paths that a module builds name compiled code, which only the frozen copy has. Every
// other path leads to the project, so that what the app writes there outlives its version.
import path from "node:path";
import { isInside } from "../../config/project.js";
import type { PathUse } from "./compiled-app.js";
import type { OutDir } from "./out-dir.js";

export interface CompiledTree {
  /** The working directory. */
  readonly root: string;
  readonly outDir: OutDir | undefined;
  /** The name of each TypeScript module once compiled, beside its source, and whether an import names it. */
  readonly outputs: ReadonlyMap<string, { readonly isImported: boolean }>;
  exists(file: string): boolean;
  /** What a folder holds besides code, at any depth. */
  otherFilesIn(dir: string): "none" | "data" | "pages";
}

function globNamesCode(glob: string, { outputs }: CompiledTree): boolean {
  const folder = path.dirname(glob.slice(0, glob.indexOf("*") + 1));
  const [, before = "", choices = "", after = ""] = /([^*{]*)\{?([^*}]*)\}?([^*]*)$/.exec(glob) ?? [];
  const endings = choices.split(",").map((choice) => before + choice + after);
  return (
    endings.every((ending) => /\.[cm]?[jt]sx?$/.test(ending)) &&
    [...outputs.keys()].some(
      (file) => isInside(folder, file) && endings.some((ending) => file.endsWith(ending)),
    )
  );
}

/** A folder with data counts if it has modules that are loaded by path, and is not a web site's. */
function folderNamesCode(folder: string, tree: CompiledTree): boolean {
  const inside = [...tree.outputs].filter(([file]) => isInside(folder, file));
  const others = tree.otherFilesIn(folder);
  if (others === "none") return inside.length > 0;
  return others === "data" && inside.some(([, { isImported }]) => !isImported);
}

/** The uses of the module `file` that name code. Each glob's path becomes relative to the module's folder. */
export function codePathsOf(file: string, uses: readonly PathUse[], tree: CompiledTree): PathUse[] {
  const { root, outDir, outputs } = tree;
  const dir = path.dirname(file);
  return uses.flatMap((use) => {
    // A module that lists its own folder compares the names there with its own.
    if (use.form === "listing" || use.form === "name")
      return uses.some(({ form }) => form === "listing") && folderNamesCode(dir, tree) ? use : [];
    const written = path.resolve(path.join(use.form === "glob" ? root : dir, use.path));
    const named = outDir?.toSources(written) ?? written;
    if (use.form === "glob")
      return named !== written && globNamesCode(named, tree)
        ? { ...use, path: path.relative(dir, named) }
        : [];
    if (named.includes("*")) return globNamesCode(named, tree) ? use : [];
    // Another tool may have built it, as a bundle for browsers.
    if (named !== written && tree.exists(written)) return [];
    return outputs.has(named) || (!isInside(named, dir) && folderNamesCode(named, tree)) ? use : [];
  });
}
