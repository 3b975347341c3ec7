import type { Command } from "commander";
import { RUN_TARGET } from "../src/targets/table.js";
import { addInspectFlags, readInspectFlags } from "./inspect-options.js";
import { configArgument, targetOption, withExample } from "./options.js";

export function defineRun(program: Command): void {
  withExample(addInspectFlags(program.command("run")), "weaver run", "weaver run staging.toml")
    .description("run every component in one process")
    .addArgument(configArgument())
    .addOption(targetOption("").choices([RUN_TARGET.name]).hideHelp())
    .action(async (given: string | undefined, _: unknown, command: Command) => {
      const { config, inspect } = readInspectFlags(command, given);
      const { launch } = await import("./launch.js");
      await launch(config, RUN_TARGET, { beside: true, inspect });
    });
}
