import type { Command } from "commander";
import type { DeployTarget } from "../src/targets/deploy-target.js";
import { DEPLOY_TARGET, TARGETS, targetNamed } from "../src/targets/table.js";
import { addDeployInspectFlags, readDeployInspectFlags } from "./inspect-options.js";
import { type ConfigOptions, targetOption, withConfigOptions, withExample } from "./options.js";

interface DeployOptions extends ConfigOptions {
  readonly target: string;
  readonly detach?: boolean;
  readonly dryRun?: boolean;
  readonly out?: string;
}

/** The names of the targets that support `--dry-run`. */
const DRY_RUN_TARGETS = TARGETS.filter((target) => target.export).map(({ name }) => name);

export function defineDeploy(program: Command): void {
  const examples = TARGETS.flatMap(({ name, exampleFlags }) =>
    exampleFlags === undefined ? [] : `weaver deploy --target ${name} ${exampleFlags}`.trim(),
  );
  withExample(
    addDeployInspectFlags(withConfigOptions(program.command("deploy"))),
    "weaver deploy",
    "weaver deploy --detach --env production",
    ...examples,
  )
    .description("run the app with a process for each replica, or roll out a new version")
    .addOption(targetOption("where to deploy").default(DEPLOY_TARGET.name))
    .option("--detach", "return once the app is ready, and leave it running, as a remote target always does")
    .option(
      "--dry-run",
      `for ${DRY_RUN_TARGETS.join(" and ")}: change nothing there, and write the files that deploy the app`,
    )
    .option("--out <dir>", "the folder that --dry-run writes")
    .action(deploy);
}

async function deploy(config: string | undefined, options: DeployOptions, command: Command): Promise<void> {
  const { target, dryRun = false, out } = options;
  if (dryRun !== Boolean(out) || out === "" || (dryRun && !DRY_RUN_TARGETS.includes(target))) {
    command.error(
      `error: --dry-run and --out DIR go together, and with --target ${DRY_RUN_TARGETS.join(" or ")}`,
    );
  }
  const chosen = targetNamed(target) as DeployTarget;
  const inspect = readDeployInspectFlags(command, chosen);
  await (await import("./launch.js")).launch(config, chosen, { ...options, inspect });
}
