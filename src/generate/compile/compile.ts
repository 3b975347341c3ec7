// Compiles an app: the modules that its entry imports, and those that it may load by path. This file loads
// the compiler, so it is reached only through run-generator.ts, in a separate process.
import { readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { throwProblems } from "../../component/user-error.js";
import { displayPath, findUpwards, isInside } from "../../config/project.js";
import { FileRecorder, type Fingerprints, hash } from "../cache-files.js";
import { isEsmFile } from "../files.js";
import { generatedFile } from "../job.js";
import { ancestors } from "../read/tsconfig.js";
import { codePathsOf } from "./code-paths.js";
import {
  type CompiledApp,
  type CompiledModule,
  type CompileJob,
  type ImportedData,
  type ModuleFormat,
  type ResolvedImport,
  reachableFrom,
} from "./compiled-app.js";
import type { EmittedModule } from "./emit.js";
import { EmitCache } from "./emit-cache.js";
import { settingsReader } from "./emit-options.js";
import { dataOf, importProblem } from "./imported-files.js";
import { LooseFiles, looseNamesIn } from "./loose-files.js";
import { OutDir } from "./out-dir.js";
import { type Importer, ImportResolver, type Resolution } from "./resolve-imports.js";
import { TypedEmitter } from "./typed-emit.js";

const LOCK_FILES = ["package-lock.json", "pnpm-lock.yaml", "yarn.lock", "bun.lock"];

/** The compiled app, and the files that it was made from. */
type CompileResult = { app: CompiledApp; inputs: Fingerprints };

export function compile(job: CompileJob): Promise<CompileResult> {
  return new Compilation(job).run();
}

class Compilation {
  private readonly recorder = new FileRecorder(looseNamesIn);
  private readonly observe = this.recorder.observe;
  private readonly settingsOf = settingsReader(this.observe);
  private readonly outDir: OutDir | undefined;
  private readonly resolver: ImportResolver;
  private readonly loose: LooseFiles;
  private readonly cache: EmitCache;
  private readonly generated: string;
  private readonly modules = new Map<string, EmittedModule>();
  private readonly manifests: Record<string, string> = {};
  private readonly folderFormats = new Map<string, ModuleFormat>();
  private imports = new Map<string, Resolution[]>();
  private looseFiles: string[];
  /** CommonJS has no top-level await or `import.meta`, so a project that uses them is compiled to ES modules. */
  private convertsToEsm = false;

  constructor(private readonly job: CompileJob) {
    const { entry, root } = job;
    this.generated = /weaver\.gen\.[cm]?js$/.test(entry) ? entry : generatedFile(entry);
    this.outDir = OutDir.of(job, this.observe);
    this.resolver = new ImportResolver(root, this.outDir, this.observe);
    this.loose = new LooseFiles(job, this.observe);
    this.looseFiles = this.loose.namedBy(new Set());
    const tools = [
      ...[__dirname, path.join(__dirname, "../link")].flatMap((dir) =>
        readdirSync(dir).map((name) => path.join(dir, name)),
      ),
      ...ancestors(entry).flatMap((dir) => LOCK_FILES.map((name) => path.join(dir, name))),
    ];
    const typed = new TypedEmitter(() => [entry, ...this.looseFiles], this.observe);
    this.cache = new EmitCache(
      job,
      hash(tools.map((file) => this.recorder.hashOf(file)).join()),
      typed,
      this.observe,
    );
  }

  async run(): Promise<CompileResult> {
    await this.findModules();
    if (this.needsEsm()) {
      this.convertsToEsm = true;
      this.modules.clear();
      await this.findModules();
    }
    this.cache.save();
    const reachable = this.reach([this.job.entry, this.generated]);
    throwProblems([...reachable].flatMap((file) => this.problemsOf(file)));
    const all = [...this.reach([...reachable, ...this.looseFiles])].filter((file) => this.modules.has(file));
    const app: CompiledApp = {
      entry: this.job.entry,
      generated: this.generated,
      files: this.describeFiles(all.sort(), reachable),
      base: this.loose.base,
      outDir: this.outDir && [this.outDir.dir, this.outDir.rootDir],
      manifests: this.manifests,
      importsByPath: all.some((file) => !reachable.has(file) || this.modules.get(file)?.hasComputedPath),
    };
    return { app, inputs: this.recorder.files };
  }

  /** A module's strings may name more loose files, whose strings may name others. */
  private async findModules(): Promise<void> {
    for (let count = -1; count < this.looseFiles.length; ) {
      count = this.looseFiles.length;
      const roots = [this.job.entry, this.generated, ...this.looseFiles];
      this.imports = await this.resolver.resolve(roots, (file) => this.load(file));
      const named = [...this.modules].flatMap(([file, { pathSegments }]) =>
        file === this.generated ? [] : pathSegments,
      );
      this.looseFiles = this.loose.namedBy(new Set(named));
    }
  }

  /** Whether a file is part of the frozen copy. Installed packages stay where they are, unless they need compiling. */
  private isOwn(file: string): boolean {
    if (isInside(path.join(this.job.packageDir, "dist"), file) || file.endsWith(".node")) return false;
    return !file.includes(`${path.sep}node_modules${path.sep}`) || !/\.[cm]?js$/.test(file);
  }

  private async load(file: string): Promise<Importer | undefined> {
    this.observe(file);
    if (!this.isOwn(file) || !/\.[cm]?[jt]sx?$/.test(file)) return undefined;
    if (!this.modules.has(file)) {
      this.observe(path.dirname(file));
      const text = readFileSync(file, "utf8").replace(/^\ufeff/, "");
      const format = this.isConverted(file) ? "esm" : this.declaredFormat(file);
      this.modules.set(file, await this.cache.emit({ file, text, format, settings: this.settingsOf(file) }));
    }
    const { format, imports } = this.modules.get(file) as EmittedModule;
    return { format, imports, isConverted: this.isConverted(file) };
  }

  private declaredFormat(file: string): ModuleFormat {
    if (/\.[cm][jt]s$/.test(file)) return isEsmFile(file) ? "esm" : "cjs";
    const dir = path.dirname(file);
    if (!this.folderFormats.has(dir)) {
      for (const each of ancestors(file)) this.observe(path.join(each, "package.json"));
      const manifest = findUpwards(dir, "package.json");
      if (manifest) this.manifests[manifest] ??= readFileSync(manifest, "utf8");
      this.folderFormats.set(dir, isEsmFile(file) ? "esm" : "cjs");
    }
    return this.folderFormats.get(dir) as ModuleFormat;
  }

  private isConverted(file: string): boolean {
    return this.convertsToEsm && /\.tsx?$/.test(file) && this.declaredFormat(file) === "cjs";
  }

  /** Whether a CommonJS module has `import.meta` or top-level await, or requires a module that has the latter. */
  private needsEsm(): boolean {
    const commonJs = [...this.reach([this.job.entry, this.generated])].filter(
      (file) => this.modules.get(file)?.format === "cjs",
    );
    if (commonJs.some((file) => this.modules.get(file)?.hasImportMeta)) return true;
    const loadedWith = reachableFrom(commonJs, (file) =>
      this.resolvedImports(file).filter(({ isNeeded }) => isNeeded),
    );
    return [...loadedWith].some((file) => this.modules.get(file)?.hasTopLevelAwait);
  }

  private resolvedImports(file: string): ResolvedImport[] {
    return (this.imports.get(file) ?? []).filter((each) => each.file !== undefined);
  }

  private reach(files: readonly string[]): Set<string> {
    return reachableFrom(files, (file) => this.resolvedImports(file));
  }

  private problemsOf(file: string): string[] {
    const module = this.modules.get(file);
    if (!module) return [];
    if (module.problem) return [module.problem];
    return (this.imports.get(file) ?? []).flatMap((each) => {
      const problem = importProblem(each, each.file === undefined || this.isOwn(each.file));
      if (!problem) return [];
      const text = readFileSync(file, "utf8");
      const offset = Math.max(
        ...['"', "'", "`"].map((quote) => text.indexOf(quote + each.specifier + quote)),
        0,
      );
      const lines = text.slice(0, offset).split("\n");
      return `${displayPath(file)}:${lines.length}:${(lines.at(-1) as string).length + 1}: ${problem}`;
    });
  }

  private describeFiles(files: readonly string[], imported: ReadonlySet<string>): CompiledApp["files"] {
    const extensionOf = (file: string): string => {
      const { format } = this.modules.get(file) as EmittedModule;
      const isUsual = !/\.[cm][jt]s$/.test(file) && format === this.declaredFormat(file);
      return isUsual ? ".js" : format === "esm" ? ".mjs" : ".cjs";
    };
    const outputs = new Map(
      files
        .filter((file) => /tsx?$/.test(file))
        .map((file) => [file.replace(/\.\w+$/, extensionOf(file)), { isImported: imported.has(file) }]),
    );
    const { job, outDir, loose } = this;
    const exists = (file: string): boolean => this.recorder.hashOf(file) !== undefined;
    const tree = { root: job.root, outDir, outputs, exists, otherFilesIn: loose.otherFilesIn.bind(loose) };
    const described: Record<string, CompiledModule | ImportedData> = {};
    for (const file of files) {
      const {
        pathUses,
        pathSegments,
        hasComputedPath,
        hasImportMeta,
        hasTopLevelAwait,
        isTyped,
        problem,
        ...code
      } = this.modules.get(file) as EmittedModule;
      const imports = this.resolvedImports(file);
      described[file] = {
        ...code,
        kind: "module",
        extension: extensionOf(file),
        isConverted: code.format === "esm" && this.isConverted(file),
        imports,
        codePaths: codePathsOf(file, pathUses, tree),
      };
      for (const each of imports) {
        const data = this.isOwn(each.file) && !this.modules.has(each.file) ? dataOf(each) : undefined;
        if (data) described[each.file] ??= data;
      }
    }
    return described;
  }
}
