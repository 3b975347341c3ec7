// Prints weaver.gen.ts.
import { readFileSync } from "node:fs";
import path from "node:path";
import { findUpwards } from "../config/project.js";
import type { DraftComponent } from "./draft.js";
import type { Layout } from "./layout.js";
import { Namespace } from "./numbering.js";
import { GENERATED_HEADER } from "./print-proto.js";

const MAX_LINE = 110;
const IDENTIFIER = /^[A-Za-z_$][\w$]*$/;

/** Source text to print as it is. */
class Code {
  constructor(readonly text: string) {}
}

/** Prints a value on one line if it fits. Properties that are undefined are left out, but for `value`. */
function print(value: unknown, indent = "", used = 0): string {
  if (value instanceof Code) return value.text;
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value !== "object" || value === null) return String(value);
  const inner = `${indent}  `;
  const isList = Array.isArray(value);
  const parts = Object.entries(value)
    .filter(([key, item]) => isList || item !== undefined || key === "value")
    .map(([key, item]) => {
      const label = isList ? "" : `${IDENTIFIER.test(key) ? key : JSON.stringify(key)}: `;
      return label + print(item, inner, label.length);
    });
  const line = isList ? `[${parts.join(", ")}]` : parts.length > 0 ? `{ ${parts.join(", ")} }` : "{}";
  if (indent.length + used + line.length <= MAX_LINE && !line.includes("\n")) return line;
  return `${isList ? "[" : "{"}\n${parts.map((part) => `${inner}${part},\n`).join("")}${indent}${isList ? "]" : "}"}`;
}

function relativePath(from: string, to: string): string {
  const relative = path.relative(from, to).replaceAll(path.sep, "/");
  return /^\.\.(\/|$)/.test(relative) ? relative : `./${relative}`;
}

export function isEsmFile(file: string): boolean {
  if (/\.[cm][jt]s$/.test(file)) return /m[jt]s$/.test(file);
  const manifest = findUpwards(path.dirname(file), "package.json");
  return manifest !== undefined && /"type"\s*:\s*"module"/.test(readFileSync(manifest, "utf8"));
}

/** The extension that the user's own imports have, so that their tools resolve ours too. */
function importExtension(specifiers: readonly string[], generated: string): string {
  const used = specifiers.map((specifier) => /\.[jt]sx?$/.exec(specifier)?.[0].slice(0, 3) ?? "");
  return (
    [".ts", ".js", ""].find((extension) => used.includes(extension)) ?? (isEsmFile(generated) ? ".js" : "")
  );
}

export interface AppFile {
  readonly generated: string;
  readonly root: string;
  readonly entry: string;
  readonly specifiers: readonly string[];
}

export function printApp(
  { schema, imports }: Layout,
  drafts: readonly DraftComponent[],
  file: AppFile,
): string {
  const dir = path.dirname(file.generated);
  const extension = importExtension(file.specifiers, file.generated);
  const aliases = new Map<string, string>();
  const namespace = new Namespace();
  const reference = ({ file: source, exportName }: { file: string; exportName: string }): Code => {
    let specifier = /.*\/node_modules\/(.*)/.exec(source)?.[1] ?? source;
    if (path.isAbsolute(specifier)) {
      specifier = relativePath(dir, source);
      if (extension !== ".ts")
        specifier = specifier.replace(/\.tsx?$/, extension).replace(/\.([cm])ts$/, ".$1js");
    }
    if (!aliases.has(specifier)) {
      const stem = path
        .basename(source)
        .replace(/\..*/, "")
        .replace(/\W+(.?)/g, (_, next: string) => next.toUpperCase())
        .replace(/^\d+/, "");
      aliases.set(
        specifier,
        namespace.assign(
          [stem],
          () => undefined,
          () => [`${stem}Module`],
        )[0] as string,
      );
    }
    return new Code(
      `() => ${aliases.get(specifier)}${IDENTIFIER.test(exportName) ? `.${exportName}` : `[${JSON.stringify(exportName)}]`}`,
    );
  };

  const components = schema.components.map(({ name, ...rest }, index) => ({
    name,
    declaration: reference(drafts[index] as DraftComponent),
    ...rest,
  }));
  const types = Object.keys(schema.types)
    .sort()
    .map((name) => {
      const imported = imports.get(name);
      return [name, imported ? { kind: "imported", schema: reference(imported) } : schema.types[name]];
    });
  const definition = print({
    root: relativePath(dir, file.root),
    entry: relativePath(dir, file.entry),
    components,
    types: Object.fromEntries(types),
  });
  return [
    GENERATED_HEADER,
    "/* eslint-disable */",
    "// biome-ignore-all format: generated",
    'import { type App, defineApp } from "weaver-ts/gen/v1";',
    ...[...aliases]
      .sort()
      .map(([specifier, alias]) => `import * as ${alias} from ${JSON.stringify(specifier)};`),
    "",
    "// prettier-ignore",
    `export const app: App = defineApp(${definition});`,
    "",
  ].join("\n");
}
