// An adapter is an ES module that exports what `require` gives for a file. It serves the imports that
// TypeScript's "bundler" resolution accepts and Node does not, such as a named import from JSON.
import type { CompiledModule, ImportedData, ResolvedImport } from "../compile/compiled-app.js";
import { isEsmFile } from "../files.js";

/** Undefined for a file of an installed package. */
type Target = CompiledModule | ImportedData | undefined;

export function needsAdapter(
  importer: CompiledModule,
  { kind, file, names }: ResolvedImport,
  target: Target,
): boolean {
  if (kind === "resolve") return false;
  if (!target)
    return file.endsWith(".node") || (importer.isConverted && kind === "static" && !isEsmFile(file));
  if (target.kind !== "module") return target.kind === "json";
  // Node finds only some of the names that CommonJS exports, and takes all of them as its default export.
  // A .cts or .cjs file has asked for that.
  return (
    target.format === "cjs" && !/\.c[jt]s$/.test(file) && (target.hasEsmSyntax || Boolean(names?.length))
  );
}

/** `path` and `url` both name the file, from the adapter. */
export function adapterOf(
  { file, names = [] }: ResolvedImport,
  target: Target,
  path: string,
  url: string,
): string {
  const value: unknown = target?.kind === "json" ? JSON.parse(target.text) : undefined;
  const keys = value && typeof value === "object" && !Array.isArray(value) ? Object.keys(value) : [];
  const exported = [...new Set([...names, ...keys])].filter((name) => name !== "default" && name !== "*");
  const isScript = target?.kind !== "json" && !file.endsWith(".node");
  return [
    'import { createRequire } from "node:module";',
    ...(isScript ? [`export * from ${JSON.stringify(url)};`] : []),
    `const found = createRequire(import.meta.url)(${JSON.stringify(path)});`,
    `export default ${isScript ? "found?.__esModule ? found.default : found" : "found"};`,
    ...exported
      .filter((name) => name.isWellFormed())
      .map((name) => JSON.stringify(name))
      .map((name, index) => `const _${index} = found[${name}]; export { _${index} as ${name} };`),
    "",
  ].join("\n");
}
