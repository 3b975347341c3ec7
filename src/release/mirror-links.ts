import { existsSync, readdirSync } from "node:fs";

/** The entries of a project's folder that its mirror in the frozen copy lacks, other than sources. */
export function unmirroredEntries(source: string, frozen: string): string[] {
  const mirrored = new Set([...readdirSync(frozen), "node_modules"]);
  const names = existsSync(source) ? readdirSync(source).sort() : [];
  return names.filter((name) => !mirrored.has(name) && !/\.([cm]?tsx?|jsx)$/.test(name));
}
