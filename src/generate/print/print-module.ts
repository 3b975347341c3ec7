// What weaver.gen.ts and weaver.client.ts have in common: their imports, and the call of defineApp.
import path from "node:path";
import { FORMATS } from "../../runtime/app.js";
import type { ComponentSchema, Field } from "../../schema/model.js";
import type { DraftCodec, DraftComponent, ExportRef } from "../draft.js";
import { isEsmFile } from "../files.js";
import type { AssignedSchema } from "../lock/assign-schema.js";
import { Namespace } from "../lock/numbering.js";
import { GENERATED_HEADER } from "./print-proto.js";

const MAX_LINE = 110;
export const IDENTIFIER = /^[A-Za-z_$][\w$]*$/;

/** Source text to print as it is. */
class Code {
  constructor(readonly text: string) {}
}

/** Prints a value, on one line if it fits. Undefined properties are left out, unless the key is `value`. */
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

/** The extension that the user's imports have, so that the user's tools also resolve generated imports. */
function importExtension({ specifiers, dir }: ModulePaths): string {
  const used = specifiers.map((specifier) => /\.[jt]sx?$/.exec(specifier)?.[0].slice(0, 3) ?? "");
  return (
    [".ts", ".js", ""].find((extension) => used.includes(extension)) ??
    (isEsmFile(path.join(dir, "weaver.gen.ts")) ? ".js" : "")
  );
}

export interface ModulePaths {
  /** The folder of the generated files. */
  readonly dir: string;
  readonly root: string;
  readonly entry: string;
  /** How the user's modules import each other. */
  readonly specifiers: readonly string[];
}

export class ModulePrinter {
  /** The names at the module's top level. */
  readonly names = new Namespace();
  private readonly imports = new Map<string, { alias: string; typeOnly: boolean }>();
  private readonly extension: string;
  /** The fields of the methods and types that have been printed. */
  private readonly fields: Field[] = [];

  constructor(
    private readonly assigned: AssignedSchema,
    private readonly paths: ModulePaths,
  ) {
    this.extension = importExtension(paths);
  }

  /** Imports something, and returns the expression for it. */
  reference({ module, name }: ExportRef, typeOnly = false): string {
    let specifier = module;
    if (path.isAbsolute(module)) {
      specifier = relativePath(this.paths.dir, module);
      if (this.extension !== ".ts")
        specifier = specifier.replace(/\.tsx?$/, this.extension).replace(/\.([cm])ts$/, ".$1js");
    }
    const stem = path
      .basename(module)
      .replace(/\..*/, "")
      .replace(/\W+(.?)/g, (_, next: string) => next.toUpperCase())
      .replace(/^\d+/, "");
    const known = this.imports.get(specifier);
    const alias = known?.alias ?? this.names.claim([`${stem}Module`]);
    this.imports.set(specifier, { alias, typeOnly: typeOnly && known?.typeOnly !== false });
    return alias + (IDENTIFIER.test(name) ? `.${name}` : `[${JSON.stringify(name)}]`);
  }

  /** A component's entry. `declaration` is the expression that gives the component. */
  component({ name, ...rest }: ComponentSchema, { existing }: DraftComponent, declaration: string): object {
    const head = { name, declaration: new Code(`() => ${declaration}`) };
    this.fields.push(
      ...rest.methods.flatMap(({ params, result }) => (result ? [...params, result] : params)),
    );
    if (!existing) return { ...head, ...rest };
    return {
      ...head,
      descriptor: new Code(`() => ${this.reference(existing.exported)}`),
      settings: rest.settings,
    };
  }

  /** The codecs that the printed methods and types use. */
  codecs(): DraftCodec[] {
    const ids = this.fields.flatMap(({ codecs = [], keyCodecs = [], collectionCodecs = [] }) => [
      ...codecs,
      ...keyCodecs,
      ...collectionCodecs,
    ]);
    return [...new Set(ids)].sort().map((id) => this.assigned.codecs.get(id) as DraftCodec);
  }

  /** Prints the whole module. `helpers` are the library functions that `statements` call. */
  print(
    app: { client?: true; components: object[]; types: string[] },
    helpers: string[] = [],
    statements: string[] = [],
  ): string {
    const { dir, root, entry } = this.paths;
    const types = app.types.toSorted().map((name) => {
      const imported = this.assigned.imports.get(name);
      const def = this.assigned.schema.types[name];
      if (def && "fields" in def) this.fields.push(...def.fields);
      if (!imported) return [name, def];
      return [name, { kind: "imported", schema: new Code(`() => ${this.reference(imported.exported)}`) }];
    });
    const codecs = this.codecs().map(({ id, type, source, exported }) => [
      id,
      { type, source, codec: exported && new Code(`() => ${this.reference(exported)}`) },
    ]);
    const definition = print({
      format: codecs.length > 0 ? FORMATS.codecs : FORMATS.first,
      root: relativePath(dir, root),
      entry: relativePath(dir, entry),
      ...app,
      types: Object.fromEntries(types),
      codecs: codecs.length > 0 ? Object.fromEntries(codecs) : undefined,
    });
    const imports = [...this.imports]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(
        ([from, { alias, typeOnly }]) =>
          `import ${typeOnly ? "type " : ""}* as ${alias} from ${JSON.stringify(from)};`,
      );
    return [
      GENERATED_HEADER,
      "/* eslint-disable */",
      "// biome-ignore-all format: generated",
      `import { ${["type App", ...helpers, "defineApp"].join(", ")} } from "weaver-ts/gen/v1";`,
      ...imports,
      "",
      ...statements.flatMap((statement) => ["// prettier-ignore", statement, ""]),
      "// prettier-ignore",
      `export const app: App = defineApp(${definition});`,
      "",
    ].join("\n");
  }
}
