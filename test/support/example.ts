// An example, copied into a user's project and run there.
import { readdirSync, readFileSync, statSync } from "node:fs";
import path from "node:path";
import { expect, vi } from "vitest";
import { type Project, REPO } from "./project.js";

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

/** Starts `weaver run` or `weaver deploy`, and returns the deployment's status once it serves. */
export async function serve(project: Project, ...args: string[]) {
  const { output, child } = project.start(...args);
  const ready = / is running in /;
  await vi.waitUntil(() => ready.test(output()) || child.exitCode !== null, 120_000);
  expect(output()).toMatch(ready);
  return project.status();
}
