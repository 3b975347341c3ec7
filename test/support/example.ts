// The files of an example, for a user's project.
import { readdirSync, readFileSync, statSync } from "node:fs";
import path from "node:path";
import { REPO } from "./project.js";

export const ORDERS_PACKAGES = [
  "express",
  "@types/express",
  "zod",
  "pg",
  "@types/pg",
  "@electric-sql/pglite",
];

/** The files of a folder of the checkout, by relative path. */
export function filesOf(folder: string): Record<string, Buffer> {
  const dir = path.join(REPO, folder);
  const names = readdirSync(dir, { recursive: true, encoding: "utf8" });
  const files = names.filter((name) => statSync(path.join(dir, name)).isFile());
  return Object.fromEntries(files.map((name) => [name, readFileSync(path.join(dir, name))]));
}

/** The files of an example, with every address that it listens on changed to a free port. */
export function exampleFiles(name: string) {
  const entries = Object.entries(filesOf(`examples/${name}`)).map(([file, bytes]) => [
    file,
    file.endsWith(".toml") ? String(bytes).replace(/"localhost:\d+"/g, '"127.0.0.1:0"') : bytes,
  ]);
  return Object.fromEntries(entries);
}
