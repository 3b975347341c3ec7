// Maps places in the frozen copy to the user's sources. Node's own support reads every map as its module
// loads, which slows a large app's start by about a third. Here a map is read when it is first needed.
import { readFileSync } from "node:fs";
import { SourceMap, type SourceMapping } from "node:module";
import path from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { MODULES, SOURCE_MAPS } from "../component/frozen-code.js";

/** Lines and columns count from 0. */
export interface SourcePlace {
  readonly file: string;
  readonly line: number;
  readonly column: number;
}

const maps = new Map<string, SourceMap | undefined>();
let codeDir: string | undefined;

function readMap(file: string): SourceMap | undefined {
  if (maps.has(file)) return maps.get(file);
  try {
    const { sources, mappings } = JSON.parse(readFileSync(file, "utf8"));
    const files = sources.map((url: string) => fileURLToPath(new URL(url, pathToFileURL(file))));
    maps.set(
      file,
      new SourceMap({
        version: 3,
        file,
        sourceRoot: "",
        sources: files,
        sourcesContent: [],
        names: [],
        mappings,
      }),
    );
  } catch (error) {
    // Plain JavaScript has no map. Any other failure may pass, as a lack of file descriptors does.
    if ((error as NodeJS.ErrnoException).code === "ENOENT") maps.set(file, undefined);
  }
  return maps.get(file);
}

/** `script` is a path or a file URL. Returns undefined for a place that is not in a compiled module. */
export function sourcePlaceOf(script: string, line: number, column: number): SourcePlace | undefined {
  const file = script.startsWith("file:") ? fileURLToPath(script) : script;
  const modules = codeDir && path.join(codeDir, MODULES, path.sep);
  if (!modules || !file.startsWith(modules)) return undefined;
  const map = readMap(path.join(modules, "..", SOURCE_MAPS, `${file.slice(modules.length)}.map`));
  const {
    originalSource,
    originalLine = 0,
    originalColumn = 0,
  }: Partial<SourceMapping> = map?.findEntry(line, column) ?? {};
  return originalSource ? { file: originalSource, line: originalLine, column: originalColumn } : undefined;
}

/** Makes stack traces name the sources of the frozen copy in `dir`. */
export function mapStackTraces(dir: string): void {
  codeDir = dir;
  const spellings = [pathToFileURL(dir).href, dir].map((text) => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  const place = new RegExp(`((?:${spellings.join("|")})/.*?):(\\d+):(\\d+)`, "g");
  const toSource = (whole: string, script: string, line: string, column: string): string => {
    const found = sourcePlaceOf(script, Number(line) - 1, Number(column) - 1);
    return found ? `${found.file}:${found.line + 1}:${found.column + 1}` : whole;
  };
  // Node sets this function, and a preloaded package may have replaced it.
  const prepare = Error.prepareStackTrace;
  Error.prepareStackTrace = (error, frames) => {
    const stack: unknown =
      prepare?.(error, frames) ?? [Error.prototype.toString.call(error), ...frames].join("\n    at ");
    return typeof stack === "string" ? stack.replace(place, toSource) : stack;
  };
}
