import type { Command } from "commander";
import { localResult } from "../src/targets/deploy-target.js";
import { RUN_TARGET, TARGETS } from "../src/targets/table.js";
import { printable } from "../src/telemetry/logs/printable.js";
import { addInspectFlags, readInspectFlags } from "./inspect-options.js";
import { type ConfigOptions, targetOption, withConfigOptions, withExample } from "./options.js";
import { printWarning, styled } from "./terminal.js";

export function defineDev(program: Command): void {
  withExample(
    addInspectFlags(withConfigOptions(program.command("dev"))),
    "weaver dev",
    "weaver dev --inspect",
  )
    .description("run in one process, with the dashboard, and restart when a file is saved")
    .addOption(targetOption("").choices([RUN_TARGET.name]).hideHelp())
    .action(dev);
}

async function dev(
  given: string | undefined,
  { env, envFile = [] }: ConfigOptions,
  command: Command,
): Promise<void> {
  const { config, inspect } = readInspectFlags(command, given);
  const { findConfig, readProject } = await import("../src/config/project.js");
  const { loadDevEnvFiles } = await import("../src/config/env-file.js");
  const { DevLoop } = await import("../src/control/dev-loop.js");
  const { privateDir, RUN_DIR, weaverHome } = await import("../src/state/home.js");
  const { describeReady } = await import("./launch.js");
  const { openLogOutput } = await import("./output.js");
  const { stopOnSignals } = await import("./signals.js");
  const { startDashboard } = await import("../src/dashboard/server.js");
  const file = findConfig(config);
  if (file) loadDevEnvFiles(file, envFile);
  const { name } = readProject(file, TARGETS, env);
  // Fail before the dashboard keeps the process alive.
  privateDir(weaverHome(), RUN_DIR);
  const dashboard = await startDashboard({ home: weaverHome(), app: name });
  const output = openLogOutput();
  let lastReadyMessage = "";
  console.error(`Building ${name}…`);
  const options = {
    configFile: file as string,
    env,
    envFiles: envFile,
    home: weaverHome(),
    target: RUN_TARGET.name,
    targets: TARGETS,
    inspect,
  };
  const loop = new DevLoop(options, {
    log: output.print,
    note: (text) => console.error(`note: ${text}`),
    warn: printWarning,
    serving(status, tookMs) {
      const ready = `${describeReady(status.app, localResult(status), "Ctrl-C")}\n  dashboard: ${dashboard.url}`;
      console.log(
        ready === lastReadyMessage ? styled("green", `Reloaded in ${(tookMs / 1000).toFixed(1)}s.`) : ready,
      );
      lastReadyMessage = ready;
    },
    failed(problem, stillServing) {
      const next = stillServing ? "The last good version is serving." : "Nothing is serving.";
      console.error(`${printable(problem)}\n${styled("red", next)} Waiting for a change.`);
    },
  });
  stopOnSignals(loop);
  output.exitOnSignals();
  await loop.ended.finally(dashboard.close);
}
