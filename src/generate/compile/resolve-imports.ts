// Resolves the imports of the user's modules. esbuild does the work, because it knows tsconfig's `paths`,
// package.json's `exports` and `imports`, and every way to spell a TypeScript file. It is given only each
// module's imports, and its output is discarded.
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { isBuiltin } from "node:module";
import path from "node:path";
import * as esbuild from "esbuild";
import { throwProblems } from "../../component/user-error.js";
import { displayPath, isInside } from "../../config/project.js";
import { ancestors, type FileObserver } from "../read/tsconfig.js";
import type { Import, ModuleFormat, ResolvedImport } from "./compiled-app.js";
import type { OutDir } from "./out-dir.js";

export interface Importer {
  readonly format: ModuleFormat;
  readonly isConverted: boolean;
  readonly imports: readonly Import[];
}

/** An import, and its file if it has one. */
export type Resolution = ResolvedImport | (Import & { readonly file?: undefined });

function isResolvable({ specifier }: Import): boolean {
  return !isBuiltin(specifier) && !/^\w+:/.test(specifier);
}

function usesRequire({ kind }: Import, { format, isConverted }: Importer): boolean {
  return kind === "require" || (kind === "resolve" && format === "cjs") || (kind === "static" && isConverted);
}

/** esbuild does not fail for an import whose error is caught. */
function caughtImports(specifier: string, alsoRequire: boolean): string {
  const name = JSON.stringify(specifier);
  return `import(${name}).catch(() => {});${alsoRequire ? `try { require(${name}); } catch {}` : ""}`;
}

export class ImportResolver {
  private readonly packages = new Map<string, { dir: string; hasExports: boolean } | undefined>();

  constructor(
    private readonly root: string,
    private readonly outDir: OutDir | undefined,
    private readonly observe: FileObserver,
  ) {}

  /** Follows imports from `files`. `load` gives a file's imports, or undefined for a file not to look into. */
  async resolve(
    files: readonly string[],
    load: (file: string) => Promise<Importer | undefined>,
  ): Promise<Map<string, Resolution[]>> {
    const importers = new Map<string, Importer>();
    let failure: unknown;
    const onLoad = async ({ path: file }: esbuild.OnLoadArgs): Promise<esbuild.OnLoadResult> => {
      if (this.sourceOf(file) !== file) return { contents: caughtImports(this.sourceOf(file), false) };
      const importer = await load(file).catch((error) => {
        failure ??= error;
      });
      if (!importer) return { contents: "" };
      importers.set(file, importer);
      const calls = importer.imports
        .filter(isResolvable)
        .map((each) => caughtImports(each.specifier, usesRequire(each, importer)));
      return { contents: calls.join("\n") };
    };
    const { metafile } = await esbuild
      .build({
        stdin: {
          contents: files.map((file) => caughtImports(file, false)).join("\n"),
          resolveDir: this.root,
        },
        absWorkingDir: this.root,
        write: false,
        bundle: true,
        metafile: true,
        platform: "node",
        // Packages resolve as Node resolves them, not as a bundler for browsers would.
        mainFields: ["main"],
        conditions: ["module-sync", "node-addons"],
        logLevel: "silent",
        plugins: [
          { name: "imports", setup: (build) => build.onLoad({ filter: /./, namespace: "file" }, onLoad) },
        ],
      })
      .catch((error: Partial<esbuild.BuildFailure>) => {
        throwProblems(error.errors?.map((message) => this.describe(message)) ?? []);
        throw error;
      });
    if (failure) throw failure;

    const resolved = new Map<string, Resolution[]>();
    for (const [name, input] of Object.entries(metafile.inputs)) {
      const file = path.resolve(this.root, name);
      const importer = importers.get(file);
      if (!importer) continue;
      const found = new Map<string, string>();
      for (const { kind, original, path: target, external } of input.imports)
        if (!external)
          found.set(`${kind} ${original ?? target}`, this.sourceOf(path.resolve(this.root, target)));
      const imports = importer.imports.filter(isResolvable);
      resolved.set(
        file,
        imports.map((each) => {
          const resolution = this.resolutionOf(each, file, importer, found);
          const unbuilt = resolution.file ? undefined : this.outDir?.resolve(each.specifier, file);
          return unbuilt && importers.has(unbuilt) ? { ...each, file: unbuilt } : resolution;
        }),
      );
    }
    return resolved;
  }

  /** As in tsc, "./a.js" means a.ts if that exists, even if an earlier build left an a.js. */
  private sourceOf(file: string): string {
    if (!/\.[cm]?js$/.test(file) || file.includes(`${path.sep}node_modules${path.sep}`)) return file;
    const named = this.outDir?.toSources(file) ?? file;
    return [named.replace(/js$/, "ts"), named.replace(/js$/, "tsx")].find(existsSync) ?? file;
  }

  private resolutionOf(
    each: Import,
    from: string,
    importer: Importer,
    found: Map<string, string>,
  ): Resolution {
    const isRequire = usesRequire(each, importer);
    const required = isRequire ? found.get(`require-call ${each.specifier}`) : undefined;
    const file = required ?? found.get(`dynamic-import ${each.specifier}`);
    const [, name, subpath] = /^((?:@[^/]+\/)?[^./#][^/]*)(.*)/.exec(each.specifier) ?? [];
    const installed = name === undefined ? undefined : this.findPackage(from, name);
    if (!file) return each;
    // An `import` of a package's file needs the whole name, where `require` and TypeScript do not.
    const isFound =
      installed !== undefined &&
      isInside(installed.dir, file) &&
      (isRequire
        ? required !== undefined
        : !subpath || installed.hasExports || path.join(installed.dir, subpath) === file);
    return { ...each, file, installedAt: isFound ? installed.dir : undefined };
  }

  /** The real folder of the package that Node finds by this name. */
  private findPackage(from: string, name: string): { dir: string; hasExports: boolean } | undefined {
    const key = `${path.dirname(from)}\0${name}`;
    if (this.packages.has(key)) return this.packages.get(key);
    const dirs = ancestors(from).map((dir) => path.join(dir, "node_modules", name));
    for (const dir of dirs) this.observe(path.join(dir, "package.json"));
    const dir = dirs.find(existsSync);
    const manifest = path.join(dir ?? "", "package.json");
    const hasExports = dir && existsSync(manifest) && /"exports"\s*:/.test(readFileSync(manifest, "utf8"));
    this.packages.set(
      key,
      dir ? { dir: realpathSync.native(dir), hasExports: hasExports === true } : undefined,
    );
    return this.packages.get(key);
  }

  private describe({ text, location }: esbuild.Message): string {
    if (!location) return text;
    return `${displayPath(path.resolve(this.root, location.file))}:${location.line}:${location.column + 1}: ${text}`;
  }
}
