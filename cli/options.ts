// What several commands share.
import { Argument, type Command } from "commander";

export function configArgument(): Argument {
  return new Argument(
    "[config]",
    "the config file (default: SERVICEWEAVER_CONFIG, or the nearest weaver.toml)",
  );
}

export function withExample(command: Command, ...examples: string[]): Command {
  return command.addHelpText("after", `\nExample:\n${examples.map((example) => `  ${example}`).join("\n")}`);
}
