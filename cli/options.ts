// Arguments and options that several commands share.
import path from "node:path";
import { type Command, InvalidArgumentError, Option } from "commander";
import { ENV_NAME } from "../src/config/overlays.js";
import { parseDurationMs } from "../src/config/units.js";
import { TARGETS } from "../src/targets/table.js";

/** The flags that {@link withConfigOptions} adds. */
export interface ConfigOptions {
  readonly env?: string | undefined;
  /** Absolute paths. */
  readonly envFile?: readonly string[] | undefined;
}

function envName(text: string): string {
  if (ENV_NAME.test(text)) return text;
  throw new InvalidArgumentError(
    "Give a name, such as staging for weaver.staging.toml. For a file of variables, use --env-file.",
  );
}

function addEnvFile(file: string, earlier: readonly string[] = []): string[] {
  return [...earlier, path.resolve(file)];
}

/** Adds the config argument, `--env` and `--env-file`. The files' variables are set before the command runs. */
export function withConfigOptions(command: Command): Command {
  return command
    .argument("[config]", "the config file (default: SERVICEWEAVER_CONFIG, or the nearest weaver.toml)")
    .option("--env <name>", "merge weaver.NAME.toml over weaver.toml", envName)
    .option(
      "--env-file <file>",
      "set the variables in a file, unless they are set; may be repeated",
      addEnvFile,
    )
    .hook("preAction", async () => {
      const { envFile } = command.opts<ConfigOptions>();
      if (envFile) (await import("../src/config/env-file.js")).loadEnvFiles(envFile);
    });
}

export function withExample(command: Command, ...examples: string[]): Command {
  return command.addHelpText("after", `\nExample:\n${examples.map((example) => `  ${example}`).join("\n")}`);
}

export function targetOption(description: string): Option {
  return new Option("--target <target>", description).choices(TARGETS.map(({ name }) => name));
}

/** Reads a flag such as "30s" or "1m30s", or a number of seconds. */
export function durationMs(text: string): number {
  const ms = /^[\d.]+$/.test(text) ? Number(text) * 1000 : parseDurationMs(text);
  if (ms >= 1 && ms <= 24 * 3600_000) return Math.round(ms);
  throw new InvalidArgumentError('Give a duration up to 24h, such as "500ms", "30s" or "1m30s".');
}

export function positiveInteger(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a whole number from 1 up.");
}

/** For a command with an optional argument before the config file: a lone *.toml argument is the config. */
export function splitConfigArgument(
  first?: string,
  config?: string,
): [first: string | undefined, config: string | undefined] {
  return config === undefined && first?.endsWith(".toml") ? [undefined, first] : [first, config];
}

/** Adds the config's options, `--app` and `--target`, which select the deployment that a command acts on. */
export function withDeploymentOptions(command: Command): Command {
  return withConfigOptions(command)
    .option("--app <name>", "the app, in place of a config file")
    .addOption(targetOption("only this target"));
}
