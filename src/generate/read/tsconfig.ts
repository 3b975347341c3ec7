// Reads the user's tsconfig.json.
import path from "node:path";
import ts from "typescript";
import { throwProblems } from "../../component/user-error.js";
import { displayPath, findUpwards } from "../../config/project.js";

/** Called for each file or folder that the compiler reads, or looks for and does not find. */
export type FileObserver = (file: string) => void;

export function describeDiagnostic({ file, start = 0, messageText }: ts.Diagnostic): string {
  const message = ts.flattenDiagnosticMessageText(messageText, " ");
  if (!file) return message;
  const { line, character } = file.getLineAndCharacterOfPosition(start);
  return `${displayPath(file.fileName)}:${line + 1}:${character + 1}: ${message}`;
}

export function ancestors(file: string): string[] {
  const dir = path.dirname(file);
  return dir === file ? [] : [dir, ...ancestors(dir)];
}

/** `readDirectory` finds the files that it includes. */
export function parseTsconfig(
  file: string,
  observe: FileObserver,
  readDirectory = ts.sys.readDirectory,
): ts.ParsedCommandLine | undefined {
  const problems: ts.Diagnostic[] = [];
  const readFile = (name: string): string | undefined => {
    observe(name);
    return ts.sys.readFile(name);
  };
  const host = {
    ...ts.sys,
    readFile,
    readDirectory,
    onUnRecoverableConfigFileDiagnostic: (problem: ts.Diagnostic) => problems.push(problem),
  };
  const parsed = ts.getParsedCommandLineOfConfigFile(file, undefined, host);
  // Report only syntax errors. The user's TypeScript version may know options that this version does
  // not.
  const syntax = parsed ? ts.getConfigFileParsingDiagnostics(parsed).filter(({ code }) => code < 2000) : [];
  throwProblems([...problems, ...syntax].slice(0, 1).map(describeDiagnostic));
  return parsed;
}

/** The options of the nearest tsconfig.json, and the global declaration files that it includes. */
export function readTsconfig(
  entry: string,
  observe: FileObserver,
): { options: ts.CompilerOptions; ambient: string[] } {
  const file = findUpwards(path.dirname(entry), "tsconfig.json");
  for (const dir of ancestors(entry)) observe(path.join(dir, "tsconfig.json"));
  const parsed = file === undefined ? undefined : parseTsconfig(file, observe);
  const userOptions = parsed?.options ?? {};
  const options: ts.CompilerOptions = {
    ...userOptions,
    // Imports resolve as they do when the code is compiled to run, whatever the user builds with.
    module: ts.ModuleKind.Preserve,
    moduleResolution: ts.ModuleResolutionKind.Bundler,
    customConditions: ["node", ...(userOptions.customConditions ?? [])],
    allowImportingTsExtensions: true,
    resolveJsonModule: true,
    allowJs: true,
    target:
      userOptions.target && userOptions.target >= ts.ScriptTarget.ES2015
        ? userOptions.target
        : ts.ScriptTarget.ESNext,
    lib: ["lib.esnext.d.ts", ...(userOptions.lib ?? [])],
    types: userOptions.types ?? ["node"],
    noLib: false,
    // Without this, the checker erases null and undefined from every type.
    strictNullChecks: true,
  };
  // A new declaration file can add fields to an interface, without any import.
  for (const dir of new Set(parsed?.fileNames.map((name) => path.dirname(name)))) observe(dir);
  if (file) observe(path.dirname(file));
  return { options, ambient: parsed?.fileNames.filter((name) => /\.d\.[cm]?ts$/.test(name)) ?? [] };
}
