// Makes the frozen copy of a compiled app: a file for each module, in a tree that mirrors the sources. Node
// loads those files itself, so they run in the order and the format that they would have after tsc.
// component/frozen-code.ts has the layout.
import path from "node:path";
import { CODE_ENTRY, CODE_PRELOAD, MODULES, SOURCE_MAPS } from "../../component/frozen-code.js";
import type {
  CompiledApp,
  CompiledModule,
  ImportedData,
  ModuleFormat,
  PathUse,
  ResolvedImport,
  Span,
} from "../compile/compiled-app.js";
import { adapterOf, needsAdapter } from "./adapters.js";
import { frozenPath, type Layout } from "./layout.js";
import { FROZEN_LOCATION, PATH_MODULE, prologueOf } from "./prologue.js";

const REDIRECTS = "dist/src/replica/frozen/redirects.js";
/** What tsc makes of `import()` in CommonJS, but only for a path: a package may be an ES module. */
const IMPORT_BY_REQUIRE =
  "((name, options) => /^[./]/.test(name) && !/\\.m[jt]s$/.test(name) ? Promise.resolve().then(() => require(name)).then((found) => found?.__esModule ? found : { ...found, default: found }) : import(name, options))";

type Edit = readonly [span: Span, text: string];

/** The text of each file of the frozen copy, by its path there. */
export function link(app: CompiledApp, layout: Layout, packageDir: string): Record<string, string> {
  return new Linker(app, layout).link(packageDir);
}

function encodePath(file: string): string {
  return file.replace(/[%#?\\\s]/g, encodeURIComponent);
}

function relativePath(from: string, to: string): string {
  const relative = path.posix.relative(`/code/${path.posix.dirname(from)}`, path.posix.resolve("/code", to));
  return relative.startsWith("../") ? relative : `./${relative}`;
}

function applyEdits(code: string, edits: Edit[]): string {
  let [result, at] = ["", 0];
  for (const [[start, end], text] of edits.sort(([a], [b]) => a[0] - b[0] || b[1] - a[1])) {
    // An edit within a longer one is dropped.
    if (start >= at) [result, at] = [result + code.slice(at, start) + text, end];
  }
  return result + code.slice(at);
}

class Linker {
  private readonly output: Record<string, string> = {};
  /** The frozen path of each source file. */
  private readonly frozen = new Map<string, string>();
  private adapterCount = 0;

  constructor(
    private readonly app: CompiledApp,
    private readonly layout: Layout,
  ) {
    for (const [file, compiled] of Object.entries(app.files)) {
      const place = layout.place(file);
      if (place !== undefined) this.frozen.set(file, frozenName(frozenPath(place), compiled));
    }
  }

  link(packageDir: string): Record<string, string> {
    const { app, layout, output } = this;
    output[`${MODULES}/package.json`] = '{ "type": "commonjs" }\n';
    for (const [file, text] of Object.entries(app.manifests)) {
      const place = layout.place(file);
      if (place !== undefined) output[frozenPath(place)] = text;
    }
    for (const [file, at] of this.frozen) {
      const compiled = app.files[file] as CompiledModule | ImportedData;
      output[at] = compiled.kind === "module" ? this.linkModule(file, at, compiled) : printData(compiled);
    }
    const imported = (file: string): string => JSON.stringify(encodePath(`./${this.frozen.get(file)}`));
    const redirects = this.pathTo(CODE_PRELOAD, path.join(packageDir, REDIRECTS));
    const parameters = JSON.stringify([layout.rootUrl, app.importsByPath]).slice(1, -1);
    output[CODE_PRELOAD] =
      `module.exports = require(${JSON.stringify(redirects)}).preload(__dirname, ${parameters});\n`;
    // Node loads all static imports before it runs the first, so they are not slowed by this one.
    output["redirect-imports.cjs"] = `require("./${CODE_PRELOAD}")();\n`;
    // `require` spares Node a scan of the generated file for its exports.
    const required = JSON.stringify(`./${this.frozen.get(app.generated)}`);
    const exportApp =
      (app.files[app.generated] as CompiledModule).format === "esm"
        ? `export { app } from ${imported(app.generated)};`
        : `export const { app } = process.getBuiltinModule("module").createRequire(import.meta.url)(${required});`;
    output[CODE_ENTRY] = `import "./redirect-imports.cjs";\nimport ${imported(app.entry)};\n${exportApp}\n`;
    return output;
  }

  /** The path by which the frozen file `from` reaches a file that is not frozen, or a module's source. */
  private pathTo(from: string, file: string): string | undefined {
    const [place, { rootUrl }] = [this.layout.place(file), this.layout];
    if (place === undefined) return undefined;
    return rootUrl.startsWith("file:") ? `/${place}` : relativePath(from, rootUrl + place);
  }

  private linkModule(file: string, at: string, module: CompiledModule): string {
    const edits: Edit[] = [
      ...module.imports.flatMap((each) => this.linkImport(at, module, each)),
      ...module.requiringImports.map((span): Edit => [span, IMPORT_BY_REQUIRE]),
      ...module.codePaths.map((use): Edit => [use.span, frozenPathFor(use, module.format, at)]),
    ];
    const code = applyEdits(module.code, edits);
    const urlOf = (from: string, source: string): string =>
      encodePath(this.pathTo(from, source) ?? "").replace(/^\//, "file:///");
    const sourceUrl = urlOf(at, file);
    const prologue = prologueOf(module, sourceUrl);
    // Plain JavaScript keeps its lines, so stack traces need only its name.
    if (!module.map)
      return prologue + code + (sourceUrl.startsWith("file:") ? `\n//# sourceURL=${sourceUrl}\n` : "");
    const { mappings, sources, sourcesContent } = module.map;
    const mapAt = `${SOURCE_MAPS}${at.slice(MODULES.length)}.map`;
    this.output[mapAt] = JSON.stringify({
      version: 3,
      sources: sources.map((source) => urlOf(mapAt, source)),
      sourcesContent,
      names: [],
      mappings: prologue ? `;${mappings}` : mappings,
    });
    return `${prologue && `${prologue}\n`}${code}\n//# sourceMappingURL=${encodePath(relativePath(at, mapAt))}\n`;
  }

  private linkImport(from: string, importer: CompiledModule, each: ResolvedImport): Edit[] {
    const target = this.app.files[each.file];
    const isRequire = each.kind === "require" || (each.kind === "resolve" && importer.format === "cjs");
    const isPathRequired = isRequire || (each.kind === "dynamic" && importer.requiringImports.length > 0);
    // `resolve` gives the path of data in the project, even if the app also imports a frozen copy.
    const frozen =
      each.kind === "resolve" && target?.kind !== "module" ? undefined : this.frozen.get(each.file);
    const reach = (at: string): string | undefined =>
      frozen ? relativePath(at, frozen) : this.pathTo(at, each.file);
    const attributes: Edit[] = each.attributes ? [[each.attributes, ""]] : [];
    if (!isPathRequired && needsAdapter(importer, each, target)) {
      const adapter = `adapters/${this.adapterCount++}.mjs`;
      const required = reach(adapter);
      if (required === undefined) return [];
      this.output[adapter] = adapterOf(each, target, required, encodePath(required));
      return [[each.span, JSON.stringify(relativePath(from, adapter))], ...attributes];
    }
    if (!frozen && each.installedAt && this.layout.findsPackage(each.specifier, each.installedAt)) return [];
    const found = reach(from);
    if (found === undefined) return [];
    // In CommonJS, `import()` of a path becomes a `require`, and of a URL stays as it is.
    const isEsm = target?.kind === "module" ? target.format === "esm" : !target && each.kind === "dynamic";
    if (each.kind === "dynamic" && isPathRequired && isEsm)
      return [[each.span, `new URL(${JSON.stringify(encodePath(found))}, ${FROZEN_LOCATION.cjs.url}).href`]];
    return [
      [each.span, JSON.stringify(isPathRequired ? found : encodePath(found))],
      ...(frozen ? attributes : []),
    ];
  }
}

/** The expression that replaces a path to code, in the frozen module `at`. */
function frozenPathFor({ form, path: relative }: PathUse, format: ModuleFormat, at: string): string {
  const { folder, url } = FROZEN_LOCATION[format];
  if (form === "name") return JSON.stringify(path.posix.basename(at));
  if (form === "glob") return `${PATH_MODULE}.join(${folder}, ${JSON.stringify(relative)})`;
  return form === "url" ? url : folder;
}

function frozenName(mirrored: string, compiled: CompiledModule | ImportedData): string {
  if (compiled.kind === "module") return mirrored.replace(/\.\w+$/, compiled.extension);
  return compiled.kind === "json"
    ? mirrored.replace(/(\.json)?$/, ".json")
    : `${mirrored}.${compiled.kind}.cjs`;
}

function printData({ kind, text }: ImportedData): string {
  if (kind === "json") return text;
  const literal = JSON.stringify(text);
  return `module.exports = ${kind === "text" ? literal : `new Uint8Array(Buffer.from(${literal}, "base64"))`};\n`;
}
