import type { Command } from "commander";
import type { Target } from "../src/config/targets.js";
import { configArgument, targetOption, withExample } from "./options.js";

export function defineDeploy(program: Command): void {
  withExample(program.command("deploy"), "weaver deploy", "weaver deploy --detach production.toml")
    .description("run the app with a process for each replica, or roll out a new version")
    .addArgument(configArgument())
    .addOption(targetOption("where to deploy").choices(["single", "multi"]).default("multi"))
    .option("--detach", "return once the app is ready, and leave it running")
    .action(
      async (
        config: string | undefined,
        { target, detach = false }: { target: Target; detach?: boolean },
      ) => {
        const { launch } = await import("./launch.js");
        await launch(config, target, { detach });
      },
    );
}
