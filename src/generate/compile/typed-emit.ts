// Compiles the files whose JavaScript depends on types: those with decorator metadata, and those that export
// an import which may be only a type. Loading every type is slow, so other files are compiled alone.
import path from "node:path";
import ts from "typescript";
import { cachingParser, isUserFile } from "../read/sources.js";
import { type FileObserver, readTsconfig } from "../read/tsconfig.js";

export interface Emitted {
  readonly code: string;
  readonly map: string;
}

/**
 * Keeps `import()` in CommonJS, where a package may be an ES module that `require` cannot load. Linking makes
 * a `require` of those that name the app's own modules.
 */
export const KEEP_IMPORT_CALLS: ts.CustomTransformers = {
  before: [
    (context) => (file) => {
      const visit = (node: ts.Node): ts.Node =>
        node.kind === ts.SyntaxKind.ImportKeyword
          ? ts.setTextRange(context.factory.createIdentifier("import"), node)
          : ts.visitEachChild(node, visit, context);
      return /\bimport\s*\(/.test(file.text) ? ts.visitEachChild(file, visit, context) : file;
    },
  ],
};

export class TypedEmitter {
  /** The user's files whose types were loaded. */
  readonly inputs = new Map<string, ts.SourceFile>();
  private readonly programs = new Map<string, ts.Program>();

  /** `likelyFiles` are loaded together, so that few programs are needed. */
  constructor(
    private readonly likelyFiles: () => readonly string[],
    private readonly observe: FileObserver,
  ) {}

  emit(file: string, options: ts.CompilerOptions): Emitted {
    const key = JSON.stringify(options);
    let program = this.programs.get(key);
    if (!program?.getSourceFile(file)) {
      program = this.load(file, options, program?.getRootFileNames() ?? this.likelyFiles());
      this.programs.set(key, program);
    }
    const emitted = { code: "", map: "" };
    const write = (name: string, text: string): void => {
      emitted[name.endsWith(".map") ? "map" : "code"] = text;
    };
    program.emit(program.getSourceFile(file), write, undefined, false, KEEP_IMPORT_CALLS);
    return emitted;
  }

  private load(file: string, emitOptions: ts.CompilerOptions, others: readonly string[]): ts.Program {
    const { options: own, ambient } = readTsconfig(file, () => {});
    const { moduleResolution, customConditions, paths, pathsBasePath, baseUrl, rootDirs, lib, types } = own;
    const options: ts.CompilerOptions = {
      ...{ moduleResolution, customConditions, paths, pathsBasePath, baseUrl, rootDirs, lib, types },
      ...emitOptions,
      typeRoots: own.typeRoots,
      configFilePath: own.configFilePath,
      allowJs: true,
      resolveJsonModule: true,
      noCheck: true,
      // Nothing is written. Without a folder, TypeScript would skip a file whose output exists as an input.
      outDir: path.join(path.dirname(file), "never-written"),
      rootDir: path.parse(file).root,
    };
    const host = ts.createCompilerHost(options, true);
    host.readFile = (name) => {
      if (!name.includes("/node_modules/")) this.observe(name);
      return ts.sys.readFile(name);
    };
    host.getSourceFile = cachingParser(host, options);
    const program = ts.createProgram([...new Set([file, ...others, ...ambient])], options, host);
    for (const each of program.getSourceFiles()) if (isUserFile(each)) this.inputs.set(each.fileName, each);
    return program;
  }
}
