// The app's modules run from a frozen copy, but `__dirname` and the working directory lead to the sources.
// So when code loads a module by its source's path, it must get the frozen module, and when it loads any other
// file by a frozen path, it must get the project's file.
//
// The frozen copy's preload script calls this, in a replica and in each worker or process that it forks.
import { existsSync, realpathSync, statSync } from "node:fs";
import Module, { type ResolveHook } from "node:module";
import path from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { FROZEN_PACKAGES, MODULES } from "../../component/frozen-code.js";
import { mapStackTraces } from "../../telemetry/source-maps.js";

/** The folder of the frozen modules, and the folder of sources that it mirrors. Both end in a separator. */
export interface Folders {
  readonly frozen: string;
  readonly source: string;
}

/** A linked copy of weaver-ts is outside node_modules. */
const FRAMEWORK_CODE = path.join(__dirname, "../../");
const CODE_EXTENSION = /\.[cm]?[jt]sx?$/;
const RELATIVE = /^\.\.?(\/|$)/;

type FindPath = (
  request: string,
  paths: string[] | null,
  isMain: boolean,
  ...rest: unknown[]
) => string | false;

function isFile(file: string): boolean {
  try {
    return statSync(file, { throwIfNoEntry: false })?.isFile() === true;
  } catch {
    return false;
  }
}

/** The frozen module that a path stands for, whichever of the two folders it is in. */
function frozenModuleAt(file: string, { frozen, source }: Folders): string | undefined {
  const isSource = !file.startsWith(frozen);
  const isPackage = file.includes("/node_modules/") || file.startsWith(FRAMEWORK_CODE);
  if (isSource && (isPackage || !file.startsWith(source))) return undefined;
  const named = isSource ? frozen + file.slice(source.length) : file;
  const stem = named.replace(CODE_EXTENSION, "");
  const [, format] = /\.([cm])[jt]s$/.exec(named) ?? [];
  const endings = format
    ? [`.${format}js`]
    : [".js", ".mjs", ".cjs", ...(stem === named ? ["/index.js"] : [])];
  const candidates = endings.map((ending) => stem + ending);
  // A package.json is frozen only to give its modules their format.
  if (named.endsWith(".json") && !named.endsWith("/package.json")) candidates.unshift(named);
  const found = candidates.find(isFile);
  // It may have been found through the link for tsconfig's `outDir`, or through one to the project.
  return found && realpathSync.native(found);
}

function sourceOf(file: string, { frozen, source }: Folders): string | undefined {
  if (!file.startsWith(frozen)) return undefined;
  return source + file.slice(frozen.length).replaceAll(`/${FROZEN_PACKAGES}/`, "/node_modules/");
}

/** The URL to import in place of `specifier`, if it differs. */
function redirectedUrl(
  specifier: string,
  parentUrl: string | undefined,
  folders: Folders,
): string | undefined {
  const isPath = RELATIVE.test(specifier) || specifier.startsWith("/");
  if (!(isPath && parentUrl?.startsWith("file:")) && !specifier.startsWith("file:")) return undefined;
  const url = new URL(specifier, parentUrl);
  const file = fileURLToPath(url);
  if (file.startsWith(folders.frozen) && existsSync(file)) return undefined;
  const found = frozenModuleAt(file, folders) ?? sourceOf(file, folders);
  return found && pathToFileURL(found).href + url.search + url.hash;
}

/** The `resolve` hook. Node's two kinds of hook differ only in whether `next` returns a promise. */
export function resolveImport(
  folders: Folders,
  ...[specifier, { parentURL, conditions }, next]: Parameters<ResolveHook>
): ReturnType<ResolveHook> {
  if (![...conditions].includes("import")) return next(specifier);
  const url = redirectedUrl(specifier, parentURL, folders) ?? specifier;
  // TypeScript does not ask for the attribute where the name is computed.
  if (
    url.endsWith(".json") &&
    parentURL?.startsWith(pathToFileURL(folders.frozen).href) &&
    /^(file:|\.)/.test(url)
  )
    return { url: new URL(url, parentURL).href, importAttributes: { type: "json" }, shortCircuit: true };
  return next(url);
}

/**
 * Redirects `import()`. Before Node 22.15 that takes a thread, so it is done only for an app that needs it,
 * and only once its own imports have been loaded.
 */
function redirectImports(folders: Folders): void {
  const { registerHooks } = Module as { registerHooks?(hooks: { resolve: ResolveHook }): void };
  if (registerHooks) registerHooks({ resolve: (...parameters) => resolveImport(folders, ...parameters) });
  else Module.register("./import-hooks.js", pathToFileURL(__filename), { data: folders });
}

/** Redirects `require`, and the main script of a worker or a process. `onMain` is called if that is a frozen module. */
function redirectRequires(folders: Folders, onMain: () => void): void {
  const internals = Module as unknown as { _findPath?: FindPath };
  const findPath = internals._findPath;
  if (typeof findPath !== "function")
    throw require("../../component/node-internals.js").unsupportedNode(
      "Module._findPath",
      "to load a module by its source's path",
    );
  const redirect: FindPath = (request, paths, ...rest) => {
    const found = findPath(request, paths, ...rest);
    if (found) return (!found.startsWith(folders.frozen) && frozenModuleAt(found, folders)) || found;
    if (!path.isAbsolute(request) && !RELATIVE.test(request)) return false;
    const named = path.resolve(paths?.[0] ?? "", request);
    const inProject = sourceOf(named, folders);
    return frozenModuleAt(named, folders) ?? (inProject !== undefined && findPath(inProject, paths, ...rest));
  };
  internals._findPath = (request, paths, isMain, ...rest) => {
    const found = redirect(request, paths, isMain, ...rest);
    if (isMain && String(found).startsWith(folders.frozen)) onMain();
    return found;
  };
}

/** `sourceUrl` is relative to `dir`, the frozen copy. Returns a function that redirects `import()` too. */
export function preload(dir: string, sourceUrl: string, importsByPath: boolean): () => void {
  const frozen = path.join(dir, MODULES, path.sep);
  const folders = { frozen, source: fileURLToPath(new URL(sourceUrl, pathToFileURL(dir + path.sep))) };
  let isPending = importsByPath;
  const finish = (): void => {
    if (!isPending) return;
    isPending = false;
    redirectImports(folders);
  };
  redirectRequires(folders, finish);
  mapStackTraces(dir);
  return finish;
}
