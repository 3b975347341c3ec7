import { readFileSync } from "node:fs";
import path from "node:path";
import { findUpwards } from "../config/project.js";

export function isEsmFile(file: string): boolean {
  if (/\.[cm][jt]s$/.test(file)) return /m[jt]s$/.test(file);
  const manifest = findUpwards(path.dirname(file), "package.json");
  return manifest !== undefined && /"type"\s*:\s*"module"/.test(readFileSync(manifest, "utf8"));
}
