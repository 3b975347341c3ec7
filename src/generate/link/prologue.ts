// The statements before a module's own code. They declare no name that the module does not use.
import type { CompiledModule } from "../compile/compiled-app.js";

/** Through `globalThis`, because a module may have a variable named `process`. */
const builtin = (name: string): string => `globalThis.process.getBuiltinModule("${name}")`;
const URL_MODULE = builtin("url");
export const PATH_MODULE = builtin("path");

/** Expressions for the frozen module's own folder and URL. The prologue changes neither. */
export const FROZEN_LOCATION = {
  esm: {
    folder: `${URL_MODULE}.fileURLToPath(import.meta.resolve("./")).slice(0, -1)`,
    url: 'import.meta.resolve("./")',
  },
  cjs: { folder: "module.path", url: `${URL_MODULE}.pathToFileURL(module.filename)` },
} as const;

const IN_ESM: Record<string, string> = {
  __dirname: "import.meta.dirname",
  __filename: "import.meta.filename",
  module: "{ exports: {} }",
};

/** `sourceUrl` is the source file's URL, absolute or relative to the frozen module. */
export function prologueOf(module: CompiledModule, sourceUrl: string): string {
  const { format, usesLocation, missingVariables, isStrict } = module;
  const resolved = (base: string): string => `new globalThis.URL(${JSON.stringify(sourceUrl)}, ${base})`;
  const statements: string[] = [];
  if (format === "esm") {
    if (missingVariables.includes("require"))
      statements.push(`var require = ${builtin("module")}.createRequire(import.meta.url);`);
    if (usesLocation)
      statements.push(
        `import.meta.url = ${resolved("import.meta.url")}.href;`,
        `import.meta.filename = ${URL_MODULE}.fileURLToPath(import.meta.url);`,
        `import.meta.dirname = ${PATH_MODULE}.dirname(import.meta.filename);`,
      );
    for (const name of missingVariables)
      if (name in IN_ESM) statements.push(`var ${name} = ${IN_ESM[name]};`);
  } else if (usesLocation) {
    const file = `${URL_MODULE}.fileURLToPath(${resolved(FROZEN_LOCATION.cjs.url)})`;
    if (isStrict) statements.push('"use strict";');
    statements.push(`__filename = ${file};`, `__dirname = ${PATH_MODULE}.dirname(__filename);`);
  }
  return statements.join(" ");
}
