#!/usr/bin/env node
// Each command's file describes its flags, and loads what it needs from src/ only when it runs.
import { Command } from "commander";
import { VERSION } from "../src/component/version.js";
import { TARGETS } from "../src/config/targets.js";
import { problemOf } from "../src/deploy/problem.js";
import { printable } from "../src/telemetry/printable.js";
import { defineCall } from "./call.js";
import { defineCallgraph } from "./callgraph.js";
import { defineDashboard } from "./dashboard.js";
import { defineDeploy } from "./deploy.js";
import { defineDev } from "./dev.js";
import { defineGenerate } from "./generate.js";
import { defineInit } from "./init.js";
import { defineLogs } from "./logs.js";
import { defineMetrics } from "./metrics.js";
import { defineProfile } from "./profile.js";
import { definePurge } from "./purge.js";
import { defineRun } from "./run.js";
import { defineStatus } from "./status.js";
import { defineStop } from "./stop.js";

/** Turns Go's `weaver multi deploy x` into `weaver deploy --target multi x`. */
function fromGoSpelling(args: string[]): string[] {
  const [target = "", command, ...rest] = args;
  if (!TARGETS.some((known) => known === target)) return target === "version" ? ["--version"] : args;
  if (command === "version") return ["--version"];
  if (command === "generate") return [command, ...rest];
  return command && !command.startsWith("-") ? [command, "--target", target, ...rest] : ["--help"];
}

for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", (error: NodeJS.ErrnoException) => {
    // A reader that has had enough, or a terminal that has closed.
    if (error.code !== "EPIPE" && error.code !== "EIO") throw error;
  });
}

const program = new Command("weaver")
  .description("Runs one TypeScript program as components, in one process or many.")
  .version(VERSION)
  .showHelpAfterError('Run "weaver --help" for usage.')
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2));
const commands = [
  // Building and running.
  defineInit,
  defineGenerate,
  defineRun,
  defineDev,
  defineDeploy,
  defineStop,
  definePurge,
  // Looking at what runs.
  defineStatus,
  defineDashboard,
  defineLogs,
  defineMetrics,
  defineProfile,
  defineCallgraph,
  defineCall,
];
for (const define of commands) define(program);

program.parseAsync(fromGoSpelling(process.argv.slice(2)), { from: "user" }).catch((error: unknown) => {
  console.error(printable(problemOf(error)));
  process.exitCode = 1;
});
