// The compiler's request and result types. This file does not load the compiler.
//
// Each of the user's modules is compiled to a file of its own, as tsc would compile it. The result does not
// yet say where those files will be: link/link.ts fills that in, for this machine or for an artifact.

export interface CompileJob {
  /** The config file's folder. */
  readonly root: string;
  readonly entry: string;
  /** The copy of weaver-ts that the app imports. It is never compiled, even if it is linked from elsewhere. */
  readonly packageDir: string;
}

export type ModuleFormat = "esm" | "cjs";

/** A range of a module's compiled code. */
export type Span = readonly [start: number, end: number];

/** A string literal that names a module. */
export interface Import {
  /** `resolve` is `require.resolve` or `import.meta.resolve`. */
  readonly kind: "static" | "dynamic" | "require" | "resolve";
  readonly specifier: string;
  readonly span: Span;
  /** The import attributes that follow the specifier. */
  readonly attributes?: Span;
  /** The exports that an import statement names. `*` stands for all. */
  readonly names?: readonly string[];
  /** From `with { type }`. */
  readonly type?: string;
  /** Whether the module cannot load without it. */
  readonly isNeeded: boolean;
}

export interface ResolvedImport extends Import {
  /** The file that it names. */
  readonly file: string;
  /** Set if Node finds that file by the specifier as it is written, in this installed package. */
  readonly installedAt?: string;
}

/** An expression that names a path, from the module's own location or from the working directory. */
export interface PathUse {
  readonly span: Span;
  /**
   * `folder` is `__dirname`, and `url` is `import.meta.url`, with `path` appended. `listing` is `__dirname` as
   * a folder to list, and `name` is `__filename` in `basename`. `glob` is the string `path` by itself.
   */
  readonly form: "folder" | "url" | "listing" | "name" | "glob";
  readonly path: string;
}

/** The parts of a source map that matter. `sources` are absolute paths. */
export interface ModuleMap {
  readonly mappings: string;
  readonly sources: readonly string[];
  readonly sourcesContent?: readonly (string | null)[];
}

/** What linking needs to know of a module's compiled code, besides its imports. */
export interface ModuleCode {
  readonly code: string;
  readonly format: ModuleFormat;
  /** Unset for JavaScript that has no source map of its own. */
  readonly map?: ModuleMap;
  /** Whether the source has `import` or `export` statements. */
  readonly hasEsmSyntax: boolean;
  readonly isStrict: boolean;
  /** Whether the code asks for its own path. */
  readonly usesLocation: boolean;
  /** CommonJS variables that an ES module uses without declaring them or testing for them. */
  readonly missingVariables: readonly string[];
  /** Each `import` keyword of an `import()` that tsc would compile to a `require`. */
  readonly requiringImports: readonly Span[];
}

export interface CompiledModule extends ModuleCode {
  readonly kind: "module";
  /** The extension of the compiled file. */
  readonly extension: string;
  /** Whether its package is CommonJS, and it is an ES module only to allow top-level await or `import.meta`. */
  readonly isConverted: boolean;
  readonly imports: readonly ResolvedImport[];
  /** The uses that name compiled code, which exists only in the frozen copy. */
  readonly codePaths: readonly PathUse[];
}

/** A file that a module imports as a value. The text of `bytes` is in base64. */
export interface ImportedData {
  readonly kind: "json" | "text" | "bytes";
  readonly text: string;
}

export interface CompiledApp {
  readonly entry: string;
  /** The module that exports `app`. */
  readonly generated: string;
  /** By each source file's path. Includes the modules that no import names, which may be loaded by path. */
  readonly files: Readonly<Record<string, CompiledModule | ImportedData>>;
  /** The text of each package.json that sets a module's format, by its path. */
  readonly manifests: Readonly<Record<string, string>>;
  /** The folder that holds the config and the entry. */
  readonly base: string;
  /** tsconfig's `outDir`, and the folder of sources that it mirrors. */
  readonly outDir: readonly [dir: string, rootDir: string] | undefined;
  /** Whether the app may `import()` one of its modules by the source file's path. */
  readonly importsByPath: boolean;
}

/** The files that `roots` import, directly or not, with `roots` themselves. */
export function reachableFrom(
  roots: Iterable<string>,
  importsOf: (file: string) => readonly { readonly file: string }[] | undefined,
): Set<string> {
  const reached = new Set(roots);
  for (const file of reached) for (const each of importsOf(file) ?? []) reached.add(each.file);
  return reached;
}
