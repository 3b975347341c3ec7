import type { Command } from "commander";
import { RUN_TARGET } from "../src/targets/table.js";
import { addInspectFlags, readInspectFlags } from "./inspect-options.js";
import { type ConfigOptions, targetOption, withConfigOptions, withExample } from "./options.js";

export function defineRun(program: Command): void {
  withExample(
    addInspectFlags(withConfigOptions(program.command("run"))),
    "weaver run",
    "weaver run --env staging",
  )
    .description("run every component in one process")
    .addOption(targetOption("").choices([RUN_TARGET.name]).hideHelp())
    .action(async (given: string | undefined, { env }: ConfigOptions, command: Command) => {
      const { config, inspect } = readInspectFlags(command, given);
      const { launch } = await import("./launch.js");
      await launch(config, RUN_TARGET, { beside: true, env, inspect });
    });
}
