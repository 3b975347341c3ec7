// Loads the user's code into the generator's own TypeScript.
import path from "node:path";
import ts from "typescript";
import { throwProblems } from "../component/user-error.js";
import { displayPath, findUpwards } from "../config/project.js";
import type { Place } from "./draft.js";

/** Told of each file that the compiler looks at: it was read, or it turned out not to exist. */
export type FileObserver = (file: string) => void;

export interface Sources {
  readonly program: ts.Program;
  readonly checker: ts.TypeChecker;
  /** The user's modules that the entry imports, directly or not, starting with the entry. */
  readonly reached: readonly ts.SourceFile[];
  /** The relative specifiers that those modules import each other by. */
  readonly specifiers: readonly string[];
}

export function placeOf(node: ts.Node): Place {
  return () => {
    const file = node.getSourceFile();
    const { line, character } = file.getLineAndCharacterOfPosition(node.getStart());
    return `${displayPath(file.fileName)}:${line + 1}:${character + 1}`;
  };
}

export function isUserFile(file: ts.SourceFile): boolean {
  return !file.fileName.includes("/node_modules/");
}

function describe({ file, start = 0, messageText }: ts.Diagnostic): string {
  const message = ts.flattenDiagnosticMessageText(messageText, " ");
  if (!file) return message;
  const { line, character } = file.getLineAndCharacterOfPosition(start);
  return `${displayPath(file.fileName)}:${line + 1}:${character + 1}: ${message}`;
}

/** The options of the nearest tsconfig.json, and the global declaration files that it includes. */
export function readTsconfig(
  entry: string,
  observe: FileObserver,
): { options: ts.CompilerOptions; ambient: string[] } {
  const file = findUpwards(path.dirname(entry), "tsconfig.json");
  observe(path.join(path.dirname(entry), "tsconfig.json"));
  const problems: ts.Diagnostic[] = [];
  const readFile = (name: string): string | undefined => {
    observe(name);
    return ts.sys.readFile(name);
  };
  const host = {
    ...ts.sys,
    readFile,
    onUnRecoverableConfigFileDiagnostic: (problem: ts.Diagnostic) => problems.push(problem),
  };
  const parsed = file ? ts.getParsedCommandLineOfConfigFile(file, undefined, host) : undefined;
  // Options that this TypeScript does not know are the business of the user's own.
  const syntax = parsed ? ts.getConfigFileParsingDiagnostics(parsed).filter(({ code }) => code < 2000) : [];
  throwProblems([...problems, ...syntax].slice(0, 1).map(describe));
  const own = parsed?.options ?? {};
  const options: ts.CompilerOptions = {
    ...own,
    // Imports resolve as they do when the code is bundled to run, whatever the user builds with.
    module: ts.ModuleKind.Preserve,
    moduleResolution: ts.ModuleResolutionKind.Bundler,
    customConditions: ["node", ...(own.customConditions ?? [])],
    allowImportingTsExtensions: true,
    resolveJsonModule: true,
    allowJs: true,
    target: own.target && own.target >= ts.ScriptTarget.ES2015 ? own.target : ts.ScriptTarget.ESNext,
    lib: ["lib.esnext.d.ts", ...(own.lib ?? [])],
    types: own.types ?? ["node"],
    noLib: false,
    // Without this, the checker erases null and undefined from every type.
    strictNullChecks: true,
  };
  return { options, ambient: parsed?.fileNames.filter((name) => /\.d\.[cm]?ts$/.test(name)) ?? [] };
}

/** Loads what `entry` reaches. The file `generated` counts as empty, so that a stale one has no say. */
export function loadSources(entry: string, generated: string, observe: FileObserver): Sources {
  const { options, ambient } = readTsconfig(entry, observe);
  const host = ts.createCompilerHost(options, true);
  const isGenerated = (file: string): boolean => path.resolve(file) === generated;
  host.readFile = (file) => {
    if (isGenerated(file)) return 'export declare const app: import("weaver-ts").App;';
    observe(file);
    return ts.sys.readFile(file);
  };
  host.fileExists = (file) => {
    if (isGenerated(file) || ts.sys.fileExists(file)) return true;
    if (!file.includes("/node_modules/")) observe(file);
    return false;
  };
  const program = ts.createProgram([entry, ...ambient], options, host);
  const checker = program.getTypeChecker();

  const reached = new Set([program.getSourceFile(entry) as ts.SourceFile]);
  const specifiers: string[] = [];
  for (const file of reached) {
    for (const specifier of importsOf(file)) {
      const target = checker.getSymbolAtLocation(specifier)?.valueDeclaration;
      if (!target || !ts.isSourceFile(target) || target.isDeclarationFile || !isUserFile(target)) continue;
      if (specifier.text.startsWith(".") && /\.tsx?$/.test(target.fileName)) specifiers.push(specifier.text);
      if (!isGenerated(target.fileName) && !target.fileName.endsWith(".json")) reached.add(target);
    }
  }
  throwProblems(
    [...reached].flatMap((file) => program.getSyntacticDiagnostics(file).slice(0, 1)).map(describe),
  );
  return { program, checker, reached: [...reached], specifiers };
}

/** The modules that a file loads when it runs. */
function importsOf(file: ts.SourceFile): ts.StringLiteralLike[] {
  const found: (ts.Expression | undefined)[] = [];
  const visit = (node: ts.Node): void => {
    if (ts.isImportDeclaration(node)) {
      if (node.importClause?.phaseModifier !== ts.SyntaxKind.TypeKeyword) found.push(node.moduleSpecifier);
    } else if (ts.isExportDeclaration(node)) {
      if (!node.isTypeOnly) found.push(node.moduleSpecifier);
    } else if (ts.isExternalModuleReference(node)) found.push(node.expression);
    else if (ts.isCallExpression(node) && node.expression.kind === ts.SyntaxKind.ImportKeyword)
      found.push(node.arguments[0]);
    else ts.forEachChild(node, visit);
  };
  visit(file);
  return found.filter(
    (node): node is ts.StringLiteralLike => node !== undefined && ts.isStringLiteralLike(node),
  );
}
