// The options with which a file is compiled: those of its nearest tsconfig.json that change what code does.
import { readFileSync } from "node:fs";
import path from "node:path";
import ts from "typescript";
import { findUpwards } from "../../config/project.js";
import { ancestors, type FileObserver, parseTsconfig } from "../read/tsconfig.js";
import type { ModuleFormat } from "./compiled-app.js";

export interface EmitSettings {
  readonly options: ts.CompilerOptions;
  /** Whether the project promises that each file can be compiled alone. */
  readonly isIsolated: boolean;
  /** Whether tsc would compile `import()` to `require` in CommonJS. */
  readonly importRequires: boolean;
  /** Whether `import * as x` is what `require` gives, as it is without `esModuleInterop`. */
  readonly hasPlainNamespaces: boolean;
}

/** Whether the project builds with a TypeScript before 6, in which `strict` and `esModuleInterop` are off by default. */
function hasOldDefaults(tsconfig: string, observe: FileObserver): boolean {
  const manifest = findUpwards(path.dirname(tsconfig), "node_modules/typescript/package.json");
  if (manifest) observe(manifest);
  return manifest !== undefined && /"version"\s*:\s*"[1-5]\./.test(readFileSync(manifest, "utf8"));
}

function settingsFrom(own: ts.CompilerOptions, isOld: boolean): EmitSettings {
  const isNodeModule =
    own.module !== undefined && own.module >= ts.ModuleKind.Node16 && own.module <= ts.ModuleKind.NodeNext;
  const isAutomaticJsx = own.jsx === ts.JsxEmit.ReactJSX || own.jsx === ts.JsxEmit.ReactJSXDev;
  return {
    options: {
      // The oldest supported Node runs all of ES2023. An older target would break subclasses of Error.
      target: ts.ScriptTarget.ES2023,
      useDefineForClassFields:
        own.useDefineForClassFields ?? (own.target ?? ts.ScriptTarget.ESNext) >= ts.ScriptTarget.ES2022,
      experimentalDecorators: own.experimentalDecorators || own.emitDecoratorMetadata,
      emitDecoratorMetadata: own.emitDecoratorMetadata,
      strictNullChecks: own.strictNullChecks ?? own.strict ?? !isOld,
      verbatimModuleSyntax: own.verbatimModuleSyntax,
      removeComments: own.removeComments,
      jsx: isAutomaticJsx ? own.jsx : ts.JsxEmit.React,
      jsxFactory: own.jsxFactory,
      jsxFragmentFactory: own.jsxFragmentFactory,
      jsxImportSource: own.jsxImportSource,
      // A file that is compiled alone cannot inline another file's const enum.
      preserveConstEnums: true,
      sourceMap: true,
      newLine: ts.NewLineKind.LineFeed,
    },
    isIsolated: own.isolatedModules === true || own.verbatimModuleSyntax === true,
    importRequires: !isNodeModule,
    hasPlainNamespaces: !(own.esModuleInterop ?? (isNodeModule || !isOld)),
  };
}

/** `NodeNext` would keep `import()`, but takes the format from package.json, which may be overruled. */
export function optionsFor({ options }: EmitSettings, format: ModuleFormat): ts.CompilerOptions {
  return { ...options, module: format === "esm" ? ts.ModuleKind.Preserve : ts.ModuleKind.CommonJS };
}

/** Returns a function that gives a file's settings. */
export function settingsReader(observe: FileObserver): (file: string) => EmitSettings {
  const byFolder = new Map<string, EmitSettings>();
  const byTsconfig = new Map<string | undefined, EmitSettings>();
  return (file) => {
    const dir = path.dirname(file);
    if (!byFolder.has(dir)) {
      for (const each of ancestors(file)) observe(path.join(each, "tsconfig.json"));
      const tsconfig = findUpwards(dir, "tsconfig.json");
      if (!byTsconfig.has(tsconfig)) {
        const parsed = tsconfig === undefined ? undefined : parseTsconfig(tsconfig, observe, () => []);
        byTsconfig.set(
          tsconfig,
          settingsFrom(parsed?.options ?? {}, tsconfig !== undefined && hasOldDefaults(tsconfig, observe)),
        );
      }
      byFolder.set(dir, byTsconfig.get(tsconfig) as EmitSettings);
    }
    return byFolder.get(dir) as EmitSettings;
  };
}
