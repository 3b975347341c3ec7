// Loads the user's code into the generator's own TypeScript.
import path from "node:path";
import ts from "typescript";
import { throwProblems } from "../../component/user-error.js";
import { displayPath, findUpwards } from "../../config/project.js";
import type { ExportRef, LazyLocation } from "../draft.js";
import { resolveAlias } from "./symbols.js";
import { ancestors, describeDiagnostic, type FileObserver, readTsconfig } from "./tsconfig.js";

export interface Sources {
  readonly program: ts.Program;
  readonly checker: ts.TypeChecker;
  /** The user's modules that the entry imports, directly or not, starting with the entry. */
  readonly reachableFiles: readonly ts.SourceFile[];
  /** The user's other modules that those reach, by way of an `import type`. */
  readonly typeOnlyFiles: readonly ts.SourceFile[];
  /** The relative specifiers with which those modules import each other. */
  readonly specifiers: readonly string[];
  /**
   * How the generated files import `symbol`, which `file` exports as `name`. A symbol from another
   * package is imported through a specifier that the user's code uses, because the package may not
   * export any other path.
   */
  locate(symbol: ts.Symbol | undefined, file: string, name: string): ExportRef;
}

export function locationOf(node: ts.Node): LazyLocation {
  return () => {
    const file = node.getSourceFile();
    const { line, character } = file.getLineAndCharacterOfPosition(node.getStart());
    return `${displayPath(file.fileName)}:${line + 1}:${character + 1}`;
  };
}

export function isUserFile(file: ts.SourceFile): boolean {
  return !file.fileName.includes("/node_modules/");
}

/** Whether the user wrote a file, and not a package's author or a tool such as `prisma generate`. */
export function isHandWritten(file: ts.SourceFile): boolean {
  if (!isUserFile(file) || file.isDeclarationFile) return false;
  return !/@generated|do not edit/i.test(file.text.slice(0, file.getStart()));
}

/** Whether the generator wrote a file, for this app or for another app that this app calls. */
export function isGenerated(file: string): boolean {
  return /\/weaver\.(gen|client)\.(d\.)?ts$/.test(file);
}

/** Parsed and bound files, which a later run in this process reuses while their text is the same. */
const parsedFiles = new Map<string, ts.SourceFile>();
/** The comments in these files never reach a .proto file, and are slow to parse. */
const PLATFORM_FILE = /\/(typescript\/lib|@types\/node|undici-types)\//;

export function cachingParser(
  host: ts.CompilerHost,
  options: ts.CompilerOptions,
): ts.CompilerHost["getSourceFile"] {
  const key = ts.createDocumentRegistry().getKeyForCompilationSettings(options);
  return (name, versionOrOptions) => {
    const text = host.readFile(name);
    if (text === undefined) return undefined;
    const parseOptions = versionOrOptions as ts.CreateSourceFileOptions;
    // No option changes how a declaration file is parsed, so the generator and the compiler share those.
    const id = `${name} ${/\.d\.[cm]?ts$/.test(name) ? "" : key} ${parseOptions.impliedNodeFormat}`;
    const known = parsedFiles.get(id);
    if (known?.text === text) return known;
    const jsDocParsingMode = PLATFORM_FILE.test(name) ? ts.JSDocParsingMode.ParseNone : undefined;
    const file = ts.createSourceFile(name, text, { ...parseOptions, jsDocParsingMode });
    parsedFiles.set(id, file);
    return file;
  };
}

/**
 * Loads `entry` and its imports. The file `generated` is replaced by a stub, so stale output has no
 * effect.
 */
export function loadSources(entry: string, generated: string, observe: FileObserver): Sources {
  const { options, ambient } = readTsconfig(entry, observe);
  const host = ts.createCompilerHost(options, true);
  const isApp = (file: string): boolean => path.resolve(file) === generated;
  host.readFile = (file) => {
    if (isApp(file)) return 'export declare const app: import("weaver-ts").App;';
    observe(file);
    return ts.sys.readFile(file);
  };
  host.fileExists = (file) => {
    if (isApp(file) || ts.sys.fileExists(file)) return true;
    if (!file.includes("/node_modules/")) observe(file);
    return false;
  };
  host.getSourceFile = cachingParser(host, options);
  const program = ts.createProgram([entry, ...ambient], options, host);
  const checker = program.getTypeChecker();

  const reachableFiles = new Set([program.getSourceFile(entry) as ts.SourceFile]);
  const specifiers: string[] = [];
  const appManifest = manifestOf(entry);
  if (appManifest) observe(appManifest);
  const packages = new Map<string, ts.Symbol>();
  const missing: string[] = [];
  for (const file of reachableFiles) {
    const isChecked = !/^\s*\/\/\s*@ts-nocheck/m.test(file.text);
    const isInAppPackage = manifestOf(file.fileName) === appManifest;
    for (const { specifier, typeOnly } of importsOf(file)) {
      const module = checker.getSymbolAtLocation(specifier);
      if (module && isInAppPackage && !specifier.text.startsWith(".")) packages.set(specifier.text, module);
      if (!module) observeUninstalled(file.fileName, specifier.text, observe);
      if (!module && !typeOnly && isMissingSource(specifier, options, host))
        missing.push(
          `${locationOf(specifier)()}: there is no file ${JSON.stringify(specifier.text)} to import. Correct the path, or create the file.`,
        );
      const target = typeOnly ? undefined : module?.valueDeclaration;
      if (!target || !ts.isSourceFile(target) || target.isDeclarationFile || !isUserFile(target)) continue;
      // An unchecked file, such as a generated client, may have imports that the user's tsc would refuse.
      if (isInAppPackage && isChecked && specifier.text.startsWith(".") && /\.tsx?$/.test(target.fileName))
        specifiers.push(specifier.text);
      if (!isGenerated(target.fileName) && !target.fileName.endsWith(".json")) reachableFiles.add(target);
    }
  }
  throwProblems(
    [...reachableFiles]
      .flatMap((file) => program.getSyntacticDiagnostics(file).slice(0, 1))
      .map(describeDiagnostic),
  );
  // A missing file's components would count as removed, and their numbers would become reserved.
  throwProblems(missing);
  const locate: Sources["locate"] = (symbol, file, name) => {
    for (const [specifier, module] of manifestOf(file) === appManifest ? [] : packages) {
      const found = checker.getExportsOfModule(module).find((each) => resolveAlias(checker, each) === symbol);
      if (found) return { module: specifier, name: found.name };
    }
    return { module: /.*\/node_modules\/(.*)/.exec(file)?.[1] ?? file, name };
  };
  return {
    program,
    checker,
    reachableFiles: [...reachableFiles],
    typeOnlyFiles: typeOnlyFilesOf(checker, reachableFiles),
    specifiers,
    locate,
  };
}

/** The user's modules, other than `reachable`, that any kind of import leads to. */
function typeOnlyFilesOf(checker: ts.TypeChecker, reachable: ReadonlySet<ts.SourceFile>): ts.SourceFile[] {
  const all = new Set(reachable);
  for (const file of all) {
    for (const statement of file.statements) {
      const specifier = (statement as Partial<ts.ImportDeclaration>).moduleSpecifier;
      const target = specifier && checker.getSymbolAtLocation(specifier)?.valueDeclaration;
      if (!target || !ts.isSourceFile(target) || target.isDeclarationFile || !isUserFile(target)) continue;
      if (!isGenerated(target.fileName)) all.add(target);
    }
  }
  return [...all].filter((file) => !reachable.has(file));
}

/** Whether an import statement names a user's source file that does not exist and is not a generated file. */
function isMissingSource(
  specifier: ts.StringLiteralLike,
  options: ts.CompilerOptions,
  host: ts.CompilerHost,
): boolean {
  const { text, parent } = specifier;
  if (ts.isCallExpression(parent) || !text.startsWith(".") || /\/weaver\.(gen|client)(\.\w+)?$/.test(text))
    return false;
  const importer = specifier.getSourceFile().fileName;
  if (ts.sys.fileExists(path.resolve(path.dirname(importer), text))) return false;
  return !ts.resolveModuleName(text, importer, options, host).resolvedModule;
}

/** Installing a package, or its types, may give a method a type that it did not have. */
function observeUninstalled(importer: string, specifier: string, observe: FileObserver): void {
  const name = /^(@[^/]+\/)?\w[^/:]*(?=\/|$)/.exec(specifier)?.[0];
  for (const each of name ? [name, `@types/${name.replace(/^@(.*)\//, "$1__")}`] : []) {
    for (const dir of ancestors(importer)) observe(path.join(dir, "node_modules", each, "package.json"));
  }
}

function manifestOf(file: string): string | undefined {
  return findUpwards(path.dirname(file), "package.json");
}

function importsOf(file: ts.SourceFile): { specifier: ts.StringLiteralLike; typeOnly: boolean }[] {
  const found: ReturnType<typeof importsOf> = [];
  const add = (specifier: ts.Expression | undefined, typeOnly = false): void => {
    if (specifier && ts.isStringLiteralLike(specifier)) found.push({ specifier, typeOnly });
  };
  const visit = (node: ts.Node): void => {
    if (ts.isImportDeclaration(node))
      add(node.moduleSpecifier, node.importClause?.phaseModifier === ts.SyntaxKind.TypeKeyword);
    else if (ts.isExportDeclaration(node)) add(node.moduleSpecifier, node.isTypeOnly);
    else if (ts.isExternalModuleReference(node)) add(node.expression);
    else if (ts.isCallExpression(node) && node.expression.kind === ts.SyntaxKind.ImportKeyword)
      add(node.arguments[0]);
    else ts.forEachChild(node, visit);
  };
  visit(file);
  return found;
}
