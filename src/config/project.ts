import { existsSync, realpathSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import path from "node:path";
import { suggest, UserError } from "../component/user-error.js";
import { appTable, entryIn } from "./config.js";
import { type ConfigFile, type ConfigSource, ConfigValue } from "./config-value.js";
import { environmentsOf, overlayFile, splitOverlayFile } from "./overlays.js";
import type { TargetSchema } from "./target-schema.js";
import { readTextFile } from "./text-file.js";

export const CONFIG_NAME = "weaver.toml";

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

export function isInside(dir: string, file: string): boolean {
  return `${file}${path.sep}`.startsWith(dir.endsWith(path.sep) ? dir : dir + path.sep);
}

/** The innermost folder that holds both the config file and the entry file. */
export function projectFolder({ root, entry }: Pick<Project, "root" | "entry">): string {
  return isInside(root, entry) ? root : projectFolder({ root: path.dirname(root), entry });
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
function missingEntry(document: ConfigValue, file: string): never {
  const section = document.child("serviceweaver");
  const misplaced = entryIn(document);
  misplaced?.fail(`${misplaced.name} is in no section. Put it under [serviceweaver].`);
  for (const [name, other] of section.raw === undefined ? document.table() : []) {
    if (entryIn(other) && !document.appSections.includes(name) && !name.includes("."))
      other.fail(`${other.name} is not a known section. Did you mean "serviceweaver"?`);
  }
  const overlay = splitOverlayFile(file);
  if (overlay && existsSync(overlay.config)) {
    throw new UserError(
      `${displayPath(file)}: this file has no entry. To merge it over ${displayPath(overlay.config)}, give that file and --env ${overlay.env}.`,
    );
  }
  return section.fail('the entry file is missing. Add entry = "src/main.ts" under [serviceweaver].');
}

function readOverlay(config: string, env: string): ConfigFile {
  const file = overlayFile(config, env);
  const label = displayPath(file);
  if (existsSync(file)) return { label, text: readTextFile(file, label) };
  const known = environmentsOf(config);
  const fix = known.length > 0 ? suggest(env, known) : "Create it, with the keys that differ.";
  throw new UserError(`${label}: there is no such file for --env ${env}. ${fix}`);
}

/**
 * Reads a config file, with the overlay of the environment `env`, and the app's name. The app's code need
 * not exist any more.
 */
export function readAppConfig(
  file: string,
  targets: readonly TargetSchema[],
  env?: string,
): {
  app: string;
  source: ConfigSource;
  document: ConfigValue;
  root: string;
} {
  const label = displayPath(file);
  const text = readTextFile(file, label);
  const source = { label, text, targets, ...(env !== undefined && { overlay: readOverlay(file, env) }) };
  const root = realpathSync(path.dirname(file));
  const document = parseFile(source);
  return { app: appName(document, path.basename(root)), source, document, root };
}

export function readProject(
  file: string | undefined,
  targets: readonly TargetSchema[],
  env?: string,
): Project {
  if (!file) {
    throw new UserError(
      `There is no ${CONFIG_NAME} in this folder or above it. Give its path as the last argument, make an app with "weaver init", or write one:\n\n  [serviceweaver]\n  name = "hello"\n  entry = "src/main.ts"`,
    );
  }
  const { source, document, root, app } = readAppConfig(file, targets, env);
  const value = appTable(document).get("entry") ?? missingEntry(document, file);
  const entry = path.resolve(root, value.string());
  const shared = entryIn((document.layers[0] as ConfigValue).child("serviceweaver"));
  if (!shared || path.resolve(root, shared.string()) !== entry)
    value.fail(
      `all environments run the same code, so only ${source.label} can choose ${value.name}. Set it there.`,
    );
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
    // Node's resolver leaves links in the path if the last file that this process examined was a pipe or a
    // socket, such as its stdout.
    return realpathSync.native(path.dirname(createRequire(entry).resolve("weaver-ts/package.json")));
  } catch {
    throw new UserError(`${displayPath(entry)}: weaver-ts is not installed in this project. Install it.`);
  }
}
