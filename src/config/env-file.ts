// Files of environment variables: `--env-file`, the `.env` of `weaver dev`, and an ssh host's `env_file`.
import { realpathSync, statSync } from "node:fs";
import path from "node:path";
import type * as Dotenv from "dotenv";
import { messageOf, UserError } from "../component/user-error.js";
import { displayPath } from "./project.js";
import { readTextFile } from "./text-file.js";
import { unsetVariablesIn } from "./variables.js";

export const DOT_ENV = ".env";
export const REMOTE_VARIABLES =
  "The app gets its own from the target's section of the config: env_file for ssh hosts, and secrets for Kubernetes.";

/** The variables in process.env that came from files, and the real paths of those files. */
let loaded = { variables: new Map<string, string>(), files: [] as string[] };

export function readEnvFile(file: string, label: string): Record<string, string> {
  const text = readTextFile(file, label);
  if (text.includes("\0")) throw new UserError(`${label}: this is not a text file. Write NAME=value lines.`);
  // Node 20's util.parseEnv loses the variable that follows a line of only spaces or a line with no "=".
  const dotenv: typeof Dotenv = require("dotenv");
  return dotenv.parse(text);
}

/**
 * Sets the variables of `files` that this process did not start with, in place of those that an earlier call
 * set. A later file wins. Returns whether any variable changed.
 */
export function loadEnvFiles(files: readonly string[]): boolean {
  // Node acts on --env-file wherever it stands in the command line, so it has read the file before this code.
  const pipe = files.find((file) => statSync(file, { throwIfNoEntry: false })?.isFIFO());
  if (pipe) {
    throw new UserError(
      `--env-file ${displayPath(pipe)} is a pipe, which Node has already emptied. Give a file, or export the variables.`,
    );
  }
  const entries = files.flatMap((file) => Object.entries(readEnvFile(file, displayPath(file))));
  const before = loaded.variables;
  for (const name of before.keys()) delete process.env[name];
  const variables = new Map(entries.filter(([name]) => !Object.hasOwn(process.env, name)));
  for (const [name, value] of variables) process.env[name] = value;
  loaded = { variables, files: files.filter(isFile).map((file) => realpathSync(file)) };
  return variables.size !== before.size || [...variables].some(([name, value]) => before.get(name) !== value);
}

/**
 * Like {@link loadEnvFiles}, with the `.env` beside the file `config` before `files`. The user did not name
 * that file, so if it cannot be read, `note` is called and the app runs without it.
 */
export function loadDevEnvFiles(
  config: string,
  files: readonly string[],
  note?: (text: string) => void,
): boolean {
  const dotEnv = [path.join(path.dirname(config), DOT_ENV)].filter(isFile);
  try {
    return loadEnvFiles([...dotEnv, ...files]);
  } catch (error) {
    const hasChanged = loadEnvFiles(files);
    note?.(`${messageOf(error)} Until then, its variables are not set.`);
    return hasChanged;
  }
}

/** Whether this process took variables from `file`, which may therefore hold secrets. */
export function isLoadedEnvFile(file: string): boolean {
  return loaded.files.length > 0 && loaded.files.includes(realpathSync(file));
}

/** A `.env` may also be a Python environment's folder, or a pipe that blocks its reader. */
export function isFile(file: string): boolean {
  return statSync(file, { throwIfNoEntry: false })?.isFile() ?? false;
}

/**
 * Advice for the unset variables in `problem` that the `.env` in `root` has, if any. `isRemote` is whether
 * they were missing on another machine.
 */
export function dotEnvHint(problem: string, root: string, isRemote: boolean): string | undefined {
  const file = path.join(root, DOT_ENV);
  let names = unsetVariablesIn(problem);
  try {
    const variables = names.length > 0 && isFile(file) ? readEnvFile(file, DOT_ENV) : {};
    names = names.filter((name) => Object.hasOwn(variables, name));
  } catch {
    return undefined;
  }
  if (names.length === 0) return undefined;
  const label = displayPath(file);
  const has = `${label} has ${names.join(" and ")}, but`;
  return isRemote
    ? `${has} no variable is sent from this machine. ${REMOTE_VARIABLES}`
    : `${has} only "weaver dev" reads that file by itself. Add --env-file ${label}.`;
}
