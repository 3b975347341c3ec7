// A project may name its own build output, as in the glob "dist/**/*.entity.js" or in package.json's
// `imports`. That folder is stale or missing, so such a name stands for the source that tsc would compile.
import { existsSync } from "node:fs";
import path from "node:path";
import ts from "typescript";
import { findUpwards, isInside } from "../../config/project.js";
import { type FileObserver, parseTsconfig } from "../read/tsconfig.js";
import type { CompileJob } from "./compiled-app.js";

export class OutDir {
  private constructor(
    /** tsconfig's `outDir`, and the folder of sources that it mirrors. */
    readonly dir: string,
    readonly rootDir: string,
    private readonly options: ts.CompilerOptions,
  ) {}

  /** That of the entry's tsconfig.json, if it has one. */
  static of({ entry, packageDir }: CompileJob, observe: FileObserver): OutDir | undefined {
    const tsconfig = findUpwards(path.dirname(entry), "tsconfig.json");
    const options = tsconfig === undefined ? undefined : parseTsconfig(tsconfig, observe, () => [])?.options;
    if (!tsconfig || !options?.outDir || isInside(options.outDir, entry)) return undefined;
    // An app within a checkout of weaver-ts must get the build that its supervisor runs.
    if (path.dirname(tsconfig) === packageDir) return undefined;
    const [top = "", ...below] = path.relative(path.dirname(tsconfig), entry).split(path.sep);
    // Without `rootDir`, tsc's layout depends on its version and on every file that it includes.
    const hasTop = below.length === 0 || existsSync(path.join(options.outDir, top));
    options.rootDir ??= path.join(path.dirname(tsconfig), hasTop ? "" : top);
    Object.assign(options, {
      module: ts.ModuleKind.Preserve,
      moduleResolution: ts.ModuleResolutionKind.Bundler,
    });
    return new OutDir(path.resolve(options.outDir), path.resolve(options.rootDir), options);
  }

  /** Moves a path in the output to the sources. Any other path stays as it is. */
  toSources(file: string): string {
    return isInside(this.dir, file) ? path.join(this.rootDir, path.relative(this.dir, file)) : file;
  }

  /** The source of a module that has not been built, if there is one. */
  resolve(specifier: string, from: string): string | undefined {
    const name = specifier.startsWith(".")
      ? this.toSources(path.resolve(path.dirname(from), specifier))
      : specifier;
    return ts.resolveModuleName(name, from, this.options, ts.sys).resolvedModule?.resolvedFileName;
  }
}
