// Finds the deployments that a command acts on.
import { existsSync } from "node:fs";
import { UserError } from "../src/component/user-error.js";
import { ConfigValue } from "../src/config/config-value.js";
import { findConfig, readAppConfig } from "../src/config/project.js";
import {
  findDeployments,
  type RunningDeployment,
  requireOneApp,
  running,
  type StoredDeployment,
} from "../src/control/control-client.js";
import { weaverHome } from "../src/state/home.js";
import type { DeployTarget, TargetApp, TargetClient } from "../src/targets/deploy-target.js";
import { openThisMachine, TARGETS, targetNamed } from "../src/targets/table.js";
import type { ConfigOptions } from "./options.js";

export interface Selection extends ConfigOptions {
  readonly target?: string;
  /** An app by name, in place of a config file. */
  readonly app?: string;
}

export function appOf(config: string | undefined, { app, env }: Selection): string | undefined {
  const file = app === undefined ? findConfig(config) : undefined;
  if (file && config && /^[\p{L}\p{N}_-]+$/u.test(config) && !existsSync(file))
    throw new UserError(
      `${config}: there is no such config file. For an app of that name, write --app ${config}.`,
    );
  if (env && !file && app === undefined)
    throw new UserError(`--env ${env} needs a config file, and there is no weaver.toml here. Give its path.`);
  return file ? readAppConfig(file, TARGETS, env).app : app;
}

/** Whether `--target` names a target that runs on other machines. */
export function isRemote(name: string | undefined): boolean {
  const target = targetNamed(name);
  return target !== undefined && !target.isLocal;
}

/** Describes an app by its name alone, for a target that needs no config file. */
function withoutConfig(app: string, target: string): TargetApp {
  return {
    app,
    target,
    document: ConfigValue.parse({ label: "", text: "", targets: TARGETS }, {}),
    root: ".",
  };
}

function remoteApp(
  config: string | undefined,
  { app, env }: Selection,
  { name: target, findsAppByName }: DeployTarget,
): TargetApp {
  const file = findConfig(config);
  if (file) {
    const appConfig = readAppConfig(file, TARGETS, env);
    return { ...appConfig, app: app ?? appConfig.app, target };
  }
  if (app && findsAppByName && !env) return withoutConfig(app, target);
  throw new UserError(
    `--target ${target} finds the app by its config file, and there is no weaver.toml here. Give its path.`,
  );
}

/**
 * Opens the selected target or, with no `--target`, every deployment on this machine. For deployments on
 * this machine, `localApp` returns the selected app, or undefined for all apps.
 */
export async function openSelected(
  config: string | undefined,
  selection: Selection,
  localApp: typeof appOf = appOf,
): Promise<{ app: string | undefined; client: TargetClient }> {
  const target = targetNamed(selection.target);
  const reporter = (await import("./reporter.js")).terminalReporter();
  if (target && !target.isLocal) {
    const app = remoteApp(config, selection, target);
    return { app: app.app, client: await target.open(app, reporter) };
  }
  const app = localApp(config, selection);
  const client =
    target && app
      ? target.open(withoutConfig(app, target.name), reporter)
      : openThisMachine({ app, target: target?.name }, reporter);
  return { app, client: await client };
}

/** A hint for a command that found nothing on this machine: the remote targets that the config has. */
export function remoteTargetHint(config: string | undefined, { app, target, env }: Selection): string {
  const file = (app ?? target) ? undefined : findConfig(config);
  const sections = file
    ? [...readAppConfig(file, TARGETS, env).document.table().keys()].filter(isRemote)
    : [];
  return sections.length > 0 ? ` To reach other machines, add --target ${sections.join(" or ")}.` : "";
}

/** A hint for a command whose --app or --target matched nothing: the apps that are running. */
export async function runningAppsHint({ app, target }: Selection): Promise<string> {
  const others = (app ?? target) ? running(await select(undefined, {})) : [];
  const names = others.map((other) => `${other.app} (${other.target})`);
  return names.length > 0 ? ` Running here: ${names.join(", ")}.` : "";
}

/** The deployments of `app`, or of all apps, running or not. */
export function select(app: string | undefined, { target }: Selection): Promise<StoredDeployment[]> {
  return findDeployments(weaverHome(), { app, target });
}

/** The running deployment that a command acts on. Fails if none is running, or if the choice is ambiguous. */
export async function selectRunning(
  config: string | undefined,
  selection: Selection,
): Promise<RunningDeployment> {
  const app = appOf(config, selection);
  const found = running(await select(app, selection));
  if (found.length === 0 && isRemote(selection.target)) {
    throw new UserError(
      `This command works on the machine that runs the app. From here, --target ${selection.target} has deploy, status, logs and stop.`,
    );
  }
  requireOneApp(found);
  const [first] = found;
  if (!first) {
    const what = app ? `${app} is not running` : "Nothing is running";
    const where = selection.target ? ` on the target ${selection.target}` : "";
    throw new UserError(
      `${what}${where}. Start it with "weaver run" or "weaver deploy".${await runningAppsHint(selection)}`,
    );
  }
  const targets = [...new Set(found.map(({ target }) => target))];
  if (targets.length > 1) {
    throw new UserError(
      `${first.app} runs on the targets ${targets.join(" and ")}. Choose one with --target.`,
    );
  }
  return first;
}

/** The message that `status` and `stop` print when they find no deployment of `app`. */
export function notRunningMessage(
  app: string | undefined,
  target: string | undefined,
  others: string,
): string {
  const where = others && target ? ` on the target ${target}` : "";
  return `${app ? `${app} is not` : "Nothing is"} running${where}.${others}`;
}
