// Compiles one source file with TypeScript, so that it runs as it would after tsc.
import { readFileSync } from "node:fs";
import { SourceMap, type SourceMapPayload } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";
import * as esbuild from "esbuild";
import ts from "typescript";
import { displayPath } from "../../config/project.js";
import { describeDiagnostic } from "../read/tsconfig.js";
import type { ModuleCode, ModuleFormat, ModuleMap } from "./compiled-app.js";
import { type EmitSettings, optionsFor } from "./emit-options.js";
import { type Scan, scan } from "./scan.js";
import { factsOf, type SourceFacts } from "./source-facts.js";
import { type Emitted, KEEP_IMPORT_CALLS, type TypedEmitter } from "./typed-emit.js";

const MAP_COMMENT = /\/\/# sourceMappingURL=(\S+)\s*$/;

export interface EmittedModule
  extends ModuleCode,
    Pick<Scan, "imports" | "pathUses" | "pathSegments" | "hasComputedPath" | "hasImportMeta"> {
  readonly hasTopLevelAwait: boolean;
  /** Whether the code depends on the types in other files. */
  readonly isTyped: boolean;
  /** A syntax error, with its location. */
  readonly problem?: string;
}

export interface EmitRequest {
  readonly file: string;
  readonly text: string;
  readonly settings: EmitSettings;
  /** The format that the file's extension or package.json gives it. */
  readonly format: ModuleFormat;
}

function formatOf({ file, format }: EmitRequest, facts: SourceFacts): ModuleFormat {
  if (/\.[cm][jt]s$/.test(file)) return format;
  if (facts.assignsExports && !facts.hasEsmSyntax) return "cjs";
  // Node runs a .js file that has import statements as an ES module, in any package.
  return facts.hasEsmSyntax && file.endsWith(".js") ? "esm" : format;
}

function transpile({ file, text }: EmitRequest, compilerOptions: ts.CompilerOptions): Emitted {
  const { outputText, sourceMapText } = ts.transpileModule(text, {
    fileName: file,
    compilerOptions,
    transformers: KEEP_IMPORT_CALLS,
    jsDocParsingMode: ts.JSDocParsingMode.ParseNone,
  });
  return { code: outputText, map: sourceMapText as string };
}

/** Makes each `import * as x` what `require` gives, unless the code asks it for a default export. */
function unwrapNamespaces(code: string): string {
  return code.replace(/^const ([\w$]+) = __importStar\(/gm, (whole, name: string) =>
    code.includes(`${name}.default`) ? whole : `const ${name} = (`,
  );
}

/**
 * Decorator metadata reads each field's class as the module loads. In a cycle of ES modules, as between an
 * ORM's entities, that class may not be defined yet. This gives undefined there, as CommonJS does.
 */
function allowMetadataCycles(code: string): string {
  return code.replace(/(?<=^\s*__metadata\("design:\w+", \[?)[\w$., ]+(?=\]?\),?$)/gm, (types) =>
    types.replace(/[\w$.]+/g, (type) =>
      /^(void|0|String|Number|Boolean|Object|Function|Array|Promise|Date)$/.test(type)
        ? type
        : `(() => { try { return ${type}; } catch {} })()`,
    ),
  );
}

/** The source map of JavaScript that was built elsewhere, such as a workspace package's. */
function ownMapOf(file: string, text: string): ModuleMap | undefined {
  const [, url] = MAP_COMMENT.exec(text) ?? [];
  if (!url) return undefined;
  try {
    const isInline = url.startsWith("data:");
    const mapUrl = isInline ? pathToFileURL(file) : new URL(url, pathToFileURL(file));
    const json = isInline ? Buffer.from(url.slice(url.indexOf(",")), "base64") : readFileSync(mapUrl);
    const { mappings, sources, sourcesContent }: SourceMapPayload = JSON.parse(json.toString());
    return {
      mappings,
      sourcesContent,
      sources: sources.map((source) => fileURLToPath(new URL(source, mapUrl))),
    };
  } catch {
    return undefined; // The map is missing, or its sources are not files.
  }
}

/** The first error that Node would find in the compiled code and TypeScript's parser does not. */
async function findEarlyError(file: string, { code, map }: Emitted): Promise<string | undefined> {
  const failure = await esbuild.transform(code, { logLevel: "silent" }).catch((error) => error);
  const { text, location } = (failure as Partial<esbuild.TransformFailure>).errors?.[0] ?? {};
  if (!location) return undefined;
  const payload: SourceMapPayload = JSON.parse(map);
  const entry = new SourceMap(payload).findEntry(location.line - 1, location.column);
  const place = "originalLine" in entry ? `:${entry.originalLine + 1}:${entry.originalColumn + 1}` : "";
  return `${displayPath(file)}${place}: ${text}`;
}

export async function emit(request: EmitRequest, typed: TypedEmitter): Promise<EmittedModule> {
  const { file, text, settings } = request;
  const source = ts.createSourceFile(file, text, {
    languageVersion: ts.ScriptTarget.ESNext,
    jsDocParsingMode: ts.JSDocParsingMode.ParseNone,
  });
  const facts = factsOf(source);
  const format = formatOf(request, facts);
  const isJavaScript = /\.[cm]?js$/.test(file);
  const isTyped =
    !isJavaScript &&
    ((facts.hasDecorator && settings.options.emitDecoratorMetadata === true) ||
      (facts.reExports && !settings.isIsolated));
  const options = optionsFor(settings, format);
  const emitted = isJavaScript
    ? undefined
    : isTyped
      ? typed.emit(file, options)
      : transpile(request, options);
  // The public API gives parse diagnostics only for a whole Program.
  const [syntaxError] = (source as { parseDiagnostics?: ts.Diagnostic[] }).parseDiagnostics ?? [];
  const problem = syntaxError
    ? describeDiagnostic(syntaxError)
    : emitted && (await findEarlyError(file, emitted));

  let code = (emitted?.code ?? text).replace(MAP_COMMENT, "").replace(/^#!/, "//");
  if (emitted && format === "cjs" && settings.hasPlainNamespaces) code = unwrapNamespaces(code);
  if (isTyped && format === "esm") code = allowMetadataCycles(code);
  const { dynamicImports, imports, ...found } = scan(code, format);
  return {
    ...found,
    code,
    format,
    map: emitted
      ? { mappings: JSON.parse(emitted.map).mappings, sources: [file], sourcesContent: [text] }
      : ownMapOf(file, text),
    imports: imports.map((each) => ({ ...each, type: facts.importTypes.get(each.specifier) })),
    requiringImports: emitted && format === "cjs" && settings.importRequires ? dynamicImports : [],
    hasEsmSyntax: facts.hasEsmSyntax,
    hasTopLevelAwait: facts.hasTopLevelAwait,
    isTyped,
    problem,
  };
}
