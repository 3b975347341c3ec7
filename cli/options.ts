// What several commands share.
import { Argument, type Command, Option } from "commander";
import { TARGETS } from "../src/config/targets.js";

export function configArgument(): Argument {
  return new Argument(
    "[config]",
    "the config file (default: SERVICEWEAVER_CONFIG, or the nearest weaver.toml)",
  );
}

export function withExample(command: Command, ...examples: string[]): Command {
  return command.addHelpText("after", `\nExample:\n${examples.map((example) => `  ${example}`).join("\n")}`);
}

export function targetOption(description: string): Option {
  return new Option("--target <target>", description).choices(TARGETS);
}

/** Adds the ways to say which deployment a command is about. */
export function selectsDeployment(command: Command): Command {
  return command
    .addArgument(configArgument())
    .option("--app <name>", "the app, in place of a config file")
    .addOption(targetOption("only this target"));
}
