// The imports that name something other than a module: data that can be imported, and what cannot be.
import { readFileSync } from "node:fs";
import path from "node:path";
import { messageOf } from "../../component/user-error.js";
import { displayPath } from "../../config/project.js";
import type { ImportedData, ResolvedImport } from "./compiled-app.js";
import type { Resolution } from "./resolve-imports.js";

/** The data that an import gives, if it names a kind of file that can be imported. */
export function dataOf({ kind, file, type }: ResolvedImport): ImportedData | undefined {
  if (kind === "resolve") return undefined;
  if (type === "bytes") return { kind: "bytes", text: readFileSync(file, "base64") };
  const text = (): string => readFileSync(file, "utf8").replace(/^\ufeff/, "");
  if (type === "text" || file.endsWith(".txt")) return { kind: "text", text: text() };
  if (type === "json" || file.endsWith(".json")) return { kind: "json", text: text() };
  // A component that is also rendered in a browser may import its style sheet.
  return file.endsWith(".css") ? { kind: "text", text: "" } : undefined;
}

/** Why an import cannot be loaded, and what to do. `isOwn` is false for a file that Node loads by itself. */
export function importProblem(each: Resolution, isOwn: boolean): string | undefined {
  const name = JSON.stringify(each.specifier);
  if (each.file === undefined)
    return each.isNeeded ? `Could not resolve ${name}. Check the path, or install the package.` : undefined;
  if (!isOwn || each.kind === "resolve" || /\.[cm]?[jt]sx?$/.test(each.file)) return undefined;
  const data = dataOf(each);
  if (!data) {
    const kind = path.extname(each.file) ? `a ${path.extname(each.file)} file` : "this file";
    const isRelative = each.specifier.startsWith(".");
    const location = isRelative
      ? `new URL(${name}, import.meta.url)`
      : `new URL(import.meta.resolve(${name}))`;
    const read = each.kind === "require" ? `require.resolve(${name})` : location;
    return `${name} cannot be imported, because Node does not load ${kind} as a module. Read it instead: readFileSync(${read}, "utf8").`;
  }
  try {
    if (data.kind === "json") JSON.parse(data.text);
  } catch (error) {
    return `${displayPath(each.file)} is not valid JSON: ${messageOf(error)}`;
  }
  return undefined;
}
