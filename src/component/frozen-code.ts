// The layout of a version's frozen copy: the folder of compiled modules from which its replicas run.

/** The module that imports the entry and exports `app`. */
export const CODE_ENTRY = "app.mjs";
/** The script that Node must run first: see replica/frozen/redirects.ts. */
export const CODE_PRELOAD = "preload.cjs";
/** The folder that mirrors the sources, with a compiled file for each module. */
export const MODULES = "modules";
/** The folder that mirrors MODULES, with a source map for each compiled file. */
export const SOURCE_MAPS = "maps";
/** In MODULES this stands for `node_modules`, which is a link to the installed packages themselves. */
export const FROZEN_PACKAGES = "_node_modules";

/** The contents of a frozen copy. Each record is by a path within it. */
export interface FrozenCode {
  /** A hash of all files. */
  readonly hash: string;
  /** The text of files, if there is no cache to hold them. */
  readonly files: Readonly<Record<string, string>>;
  /** The files that the cache holds: its folder, and each file's name there. */
  readonly cache?: { readonly dir: string; readonly names: Readonly<Record<string, string>> };
  /** The targets of symbolic links. */
  readonly links: Readonly<Record<string, string>>;
  /** The folders in MODULES that also get a link to each other entry of the folder that they mirror. */
  readonly linkedFolders: readonly string[];
}

/** Node's options for a process that runs the frozen copy in `dir`. Its workers and forks inherit them. */
export function codeOptions(dir: string): string[] {
  return ["--require", `${dir}/${CODE_PRELOAD}`];
}
