import { createRequire } from "node:module";
import type { DescMessage } from "@bufbuild/protobuf";
import { buildSync } from "esbuild";
import type ts from "typescript";
import { localName } from "../schema/model.js";
import type { DraftImport } from "./draft.js";
import { declarationOf } from "./symbols.js";

/** Finds the descriptors of messages that protobuf-es generated, by running the modules that hold them. */
export class ImportedMessages {
  private readonly modules = new Map<string, Record<string, unknown>>();
  private readonly found = new Map<string, DraftImport>();

  find(type: ts.Type, typeName: string): DraftImport | undefined {
    const declaration = declarationOf(type.aliasSymbol ?? type.symbol);
    if (this.found.has(typeName) || !declaration) return this.found.get(typeName);
    const source = declaration.getSourceFile().fileName;
    const file = source.includes("/@bufbuild/protobuf/")
      ? "@bufbuild/protobuf/wkt"
      : source.replace(/\.d\.([cm]?)ts$/, ".$1js");
    for (const [exportName, value] of Object.entries(this.load(file))) {
      const schema = value as DescMessage | undefined;
      if (schema?.kind !== "message" || schema.typeName !== typeName) continue;
      this.found.set(typeName, {
        kind: "imported",
        wanted: localName(typeName),
        origin: typeName,
        schema,
        file,
        exportName,
      });
    }
    return this.found.get(typeName);
  }

  private load(file: string): Record<string, unknown> {
    let exports = this.modules.get(file);
    if (!exports) {
      const module = { exports: {} };
      try {
        const { outputFiles } = buildSync({
          stdin: { contents: `export * from ${JSON.stringify(file)}`, resolveDir: __dirname },
          bundle: true,
          write: false,
          format: "cjs",
          platform: "node",
          external: ["@bufbuild/protobuf"],
          logLevel: "silent",
        });
        new Function("module", "require", outputFiles[0]?.text ?? "")(module, createRequire(__filename));
      } catch {
        // It is not a module that protobuf-es generated, which the caller reports.
      }
      exports = module.exports;
      this.modules.set(file, exports);
    }
    return exports;
  }
}
