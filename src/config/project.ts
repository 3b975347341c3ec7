import { existsSync, realpathSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import path from "node:path";
import { UserError } from "../component/user-error.js";
import { appTable } from "./config.js";
import { type ConfigSource, ConfigValue } from "./config-value.js";
import type { TargetSchema } from "./target-schema.js";
import { readTextFile } from "./text-file.js";

const CONFIG_NAME = "weaver.toml";

/** The facts in a config file that do not depend on the app's code. Paths are absolute. */
export interface Project {
  readonly source: ConfigSource;
  /** The config file's folder. */
  readonly root: string;
  readonly name: string;
  readonly entry: string;
}

/** A path as the user would type it from here. */
export function displayPath(file: string): string {
  const relative = path.relative(process.cwd(), file);
  return relative.startsWith(`..${path.sep}..${path.sep}..`) ? file : relative || ".";
}

/** The first `dir/name` that exists, from `dir` upwards. */
export function findUpwards(dir: string, name: string): string | undefined {
  const file = path.join(dir, name);
  if (existsSync(file)) return file;
  return path.dirname(dir) === dir ? undefined : findUpwards(path.dirname(dir), name);
}

/** A command's config file: its argument, else SERVICEWEAVER_CONFIG, else the nearest weaver.toml. */
export function findConfig(argument: string | undefined): string | undefined {
  // Go's package pattern "./..." means no folder in particular.
  const given =
    argument?.replace(/(^|\/)\.\.\.$/, "").replace(/^\.$/, "") || process.env.SERVICEWEAVER_CONFIG;
  if (!given) return findUpwards(process.cwd(), CONFIG_NAME);
  const file = path.resolve(given);
  return statSync(file, { throwIfNoEntry: false })?.isDirectory() ? path.join(file, CONFIG_NAME) : file;
}

/** The app's name from the config, or else `fallback` made safe as a folder name. */
export function appName(document: ConfigValue, fallback: string): string {
  const value = appTable(document).get("name");
  if (!value)
    return (
      fallback
        .normalize()
        .replace(/[^\p{L}\p{M}\p{N}_-]+/gu, "-")
        .slice(0, 64) || "app"
    );
  // Some editors save an accent as a combining character. Both forms must name the same app.
  const name = value.string().normalize();
  if (/^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_. -]{0,63}$/u.test(name)) return name;
  return value.fail(`${value.name} names a folder too. Use up to 64 letters, digits, "-", "_" and ".".`);
}

function parseFile(source: ConfigSource): ConfigValue {
  try {
    return ConfigValue.parse(source, process.env);
  } catch (error) {
    if (!/\.([cm]?[jt]sx?|json|ya?ml)$/.test(source.label)) throw error;
    throw new UserError(
      `${source.label}: this is not a config file. Give a TOML file such as ${CONFIG_NAME}, which names the code with entry = "src/main.ts" under [serviceweaver].`,
    );
  }
}

/** Fails for a config without an entry file. If `entry` is in the wrong section, the error points there. */
function missingEntry(document: ConfigValue): never {
  const entryIn = (table: ConfigValue): ConfigValue | undefined =>
    [table.child("entry"), table.child("binary")].find(({ raw }) => typeof raw === "string");
  const section = document.child("serviceweaver");
  const misplaced = entryIn(document);
  misplaced?.fail(`${misplaced.name} is in no section. Put it under [serviceweaver].`);
  for (const [name, other] of section.raw === undefined ? document.table() : []) {
    if (entryIn(other) && !document.appSections.includes(name) && !name.includes("."))
      other.fail(`${other.name} is not a known section. Did you mean "serviceweaver"?`);
  }
  return section.fail('the entry file is missing. Add entry = "src/main.ts" under [serviceweaver].');
}

/** Reads a config file and the app's name. The app's code need not exist any more. */
export function readAppConfig(
  file: string,
  targets: readonly TargetSchema[],
): {
  app: string;
  source: ConfigSource;
  document: ConfigValue;
  root: string;
} {
  const label = displayPath(file);
  const source = { label, text: readTextFile(file, label), targets };
  const root = realpathSync(path.dirname(file));
  const document = parseFile(source);
  return { app: appName(document, path.basename(root)), source, document, root };
}

export function readProject(file: string | undefined, targets: readonly TargetSchema[]): Project {
  if (!file) {
    throw new UserError(
      `There is no ${CONFIG_NAME} in this folder or above it. Give its path as the last argument, make an app with "weaver init", or write one:\n\n  [serviceweaver]\n  name = "hello"\n  entry = "src/main.ts"`,
    );
  }
  const { source, document, root, app } = readAppConfig(file, targets);
  const value = appTable(document).get("entry") ?? missingEntry(document);
  const entry = path.resolve(root, value.string());
  if (!/\.[cm]?tsx?$/.test(entry)) {
    value.fail(
      `${value.name} must name the TypeScript file that reaches your components, such as "src/main.ts".`,
    );
  }
  // In double quotes, the \t of "src\top.ts" is a tab.
  if (!existsSync(entry) && /[\\\p{Cc}]/u.test(value.string()))
    value.fail(`${value.name} has a backslash. Write the path with /, such as "src/main.ts".`);
  if (!existsSync(entry))
    value.fail(`${displayPath(entry)} does not exist. The path is relative to the config file.`);
  checkPlugAndPlay(entry);
  return { source, root, name: app, entry: realpathSync(entry) };
}

/** The packages of a Yarn Plug'n'Play install can be found only by a process that Yarn has started. */
function checkPlugAndPlay(entry: string): void {
  const dir = path.dirname(entry);
  const loader = process.versions.pnp ? undefined : findUpwards(dir, ".pnp.cjs");
  if (!loader || findUpwards(dir, "node_modules/weaver-ts")) return;
  throw new UserError(
    `${displayPath(loader)}: this project is installed with Yarn Plug'n'Play, so only Yarn can find its packages. Run this command as "yarn weaver …".`,
  );
}

/** The folder of the copy of weaver-ts that the project's code imports. */
export function packageDirOf({ entry }: Project): string {
  try {
    return path.dirname(createRequire(entry).resolve("weaver-ts/package.json"));
  } catch {
    throw new UserError(`${displayPath(entry)}: weaver-ts is not installed in this project. Install it.`);
  }
}
