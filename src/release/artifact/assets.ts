// Chooses the project files that are shipped with the code. The rules are gitignore patterns: first the
// defaults below, then each .gitignore, then each .weaverignore. So a .weaverignore can include files that
// git ignores, such as a built front end.
import { existsSync, readdirSync, readFileSync, realpathSync, statSync } from "node:fs";
import path from "node:path";
import ignore, { type Ignore } from "ignore";
import { isFile, isLoadedEnvFile } from "../../config/env-file.js";
import { splitOverlayFile } from "../../config/overlays.js";
import { displayPath, findUpwards } from "../../config/project.js";
import { readTextFile } from "../../config/text-file.js";
import { weaverHome } from "../../state/home.js";

export const IGNORE_FILE = ".weaverignore";

const DEFAULTS = ignore().add([
  ".*",
  "!.well-known",
  ...["ts", "mts", "cts", "tsx", "tsbuildinfo", "log", "env", "p12", "pfx", "jks"].map((end) => `*.${end}`),
]);
const MAX_INSPECTED_BYTES = 256 * 1024;
/** A header with a body after it, in a PEM file or inside a JSON string. */
const PRIVATE_KEY = /-----BEGIN [A-Z ]*PRIVATE KEY-----(\s|\\[rn])+(Proc-Type|[A-Za-z0-9+/]{40})/;
const CONFIG = /^\s*(\[\s*"?serviceweaver"?\s*\]|serviceweaver\s*[.=])/m;

interface Rules {
  readonly dir: string;
  readonly patterns: Ignore;
}

function rulesIn(dir: string, name: string): Rules[] {
  const file = path.join(dir, name);
  if (!existsSync(file)) return [];
  return [{ dir, patterns: ignore().add(readTextFile(file, displayPath(file)).replace(/^\ufeff/, "")) }];
}

/** Whether a file is a weaver config or a copy of one, such as weaver.toml.bak. */
function isConfig(file: string, text: string): boolean {
  return /\.toml\b/i.test(path.basename(file)) && CONFIG.test(text.replace(/^[\x80-\xff]+/, ""));
}

/** Whether a file is the overlay of a weaver config, or a copy of one. It need not have [serviceweaver]. */
function isOverlay(file: string): boolean {
  const config = splitOverlayFile(file.replace(/(?<=\.toml)\b[^/\\]*$/, ""))?.config;
  return config !== undefined && isFile(config) && isConfig(config, readForInspection(config));
}

/** The text of a small file, in which ASCII is readable whether the file is UTF-8 or UTF-16. */
function readForInspection(file: string): string {
  return statSync(file).size <= MAX_INSPECTED_BYTES ? readFileSync(file, "latin1").replaceAll("\0", "") : "";
}

/** Whether the last rule that matches a file includes it. Undefined if no rule matches. */
function isIncludedBy(rules: readonly Rules[], file: string, isDirectory: boolean): boolean | undefined {
  for (const { dir, patterns } of rules.toReversed()) {
    const name = path.relative(dir, file).replaceAll(path.sep, "/") + (isDirectory ? "/" : "");
    const { ignored, unignored } = patterns.test(name);
    if (ignored || unignored) return unignored;
  }
  return undefined;
}

/**
 * The .gitignore files above a folder, within its repository, except any file that ignores the whole
 * folder.
 */
function inheritedRules(top: string): Rules[] {
  const repository = path.dirname(findUpwards(top, ".git") ?? path.join(top, ".git"));
  const rules: Rules[] = [];
  for (let dir = top; dir !== repository; ) {
    dir = path.dirname(dir);
    rules.unshift(...rulesIn(dir, ".gitignore"));
  }
  return rules.filter((rule) => isIncludedBy([rule], top, true) !== false);
}

/** Calls `visit` with each file under `top`, skipping node_modules, in the same order on every machine. */
export function walk<State>(
  top: string,
  state: State,
  visit: (file: string, isDirectory: boolean, state: State) => State | undefined,
  ancestors: readonly string[] = [],
): void {
  const real = realpathSync(top);
  // Skip a link to one of its own parent folders, which would be a cycle.
  if (ancestors.some((dir) => `${dir}${path.sep}`.startsWith(`${real}${path.sep}`))) return;
  for (const name of readdirSync(top).sort()) {
    const file = path.join(top, name);
    const stats = name === "node_modules" ? undefined : statSync(file, { throwIfNoEntry: false });
    if (!stats?.isFile() && !stats?.isDirectory()) continue;
    const inner = visit(file, stats.isDirectory(), state);
    if (inner !== undefined && stats.isDirectory()) walk(file, inner, visit, [...ancestors, real]);
  }
}

/**
 * The files to ship from one of the user's own folders. `note` is called for each file that is left out
 * because it holds a private key. `git` is false for a workspace package, which needs build output that git
 * ignores. `config` is the config file that is deployed, which may have any name. `sources` has the
 * path of each compiled file as a key: other TypeScript is left out.
 */
export function assetsOf(
  top: string,
  note: (text: string) => void,
  { git, config, sources = {} }: { git: boolean; config?: string; sources?: object },
): string[] {
  const files: string[] = [];
  const state = weaverHome();
  const enter = (
    dir: string,
    outer: { git: Rules[]; weaverignore: Rules[]; forceIncluded: boolean },
  ): typeof outer => ({
    git: git && !outer.forceIncluded ? [...outer.git, ...rulesIn(dir, ".gitignore")] : [],
    weaverignore: [...outer.weaverignore, ...rulesIn(dir, IGNORE_FILE)],
    forceIncluded: outer.forceIncluded,
  });
  const first = enter(top, { git: git ? inheritedRules(top) : [], weaverignore: [], forceIncluded: false });
  walk(top, first, (file, isDirectory, rules) => {
    const explicitlyIncluded = isIncludedBy(rules.weaverignore, file, isDirectory);
    const includedByDefault =
      (!DEFAULTS.ignores(path.basename(file)) || (file in sources && /tsx?$/.test(file))) &&
      isIncludedBy(rules.git, file, isDirectory) !== false;
    if (!(explicitlyIncluded ?? includedByDefault) || file === state) return undefined;
    if (isDirectory)
      return enter(file, { ...rules, forceIncluded: rules.forceIncluded || explicitlyIncluded === true });
    const text = explicitlyIncluded ? "" : readForInspection(file);
    // A config may hold secrets too. The deployed config is sent separately, with the TLS keys.
    const isSecret = file === config || isConfig(file, text) || isOverlay(file) || isLoadedEnvFile(file);
    if (PRIVATE_KEY.test(text)) note(`${displayPath(file)} holds a private key, so it is not shipped.`);
    else if (explicitlyIncluded || !isSecret) files.push(file);
    return undefined;
  });
  return files;
}
