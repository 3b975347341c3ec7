import type { Command } from "commander";
import { isKubernetes, isRemote, type Target } from "../src/config/targets.js";
import { configArgument, targetOption, withExample } from "./options.js";

interface DeployOptions {
  readonly target: Target;
  readonly detach?: boolean;
  readonly dryRun?: boolean;
  readonly out?: string;
}

export function defineDeploy(program: Command): void {
  withExample(
    program.command("deploy"),
    "weaver deploy",
    "weaver deploy --detach production.toml",
    "weaver deploy --target ssh",
    "weaver deploy --target kube --dry-run --out deploy",
  )
    .description("run the app with a process for each replica, or roll out a new version")
    .addArgument(configArgument())
    .addOption(targetOption("where to deploy").default("multi"))
    .option("--detach", "return once the app is ready, and leave it running, as a remote target always does")
    .option("--dry-run", "for kube and gke: touch no cluster, and write the Dockerfile and manifests")
    .option("--out <dir>", "the folder that --dry-run writes")
    .action(deploy);
}

async function deploy(config: string | undefined, options: DeployOptions, command: Command): Promise<void> {
  const { target, detach = false, dryRun = false, out } = options;
  if (dryRun !== Boolean(out) || out === "" || (dryRun && !isKubernetes(target))) {
    command.error("error: --dry-run and --out DIR go together, and with --target kube or gke");
  }
  if (isRemote(target)) return (await import("./remote.js")).deployRemotely(config, target, out);
  await (await import("./launch.js")).launch(config, target, { detach });
}
