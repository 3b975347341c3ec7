// Each command's file describes its flags, and loads what it needs from src/ only when it runs.
import { Command } from "commander";
import { VERSION } from "../src/component/version.js";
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

const COMMANDS = [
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

export function createProgram(): Command {
  const program = new Command("weaver")
    .description("Runs one TypeScript program as components, in one process or many.")
    .version(VERSION)
    .showHelpAfterError('Run "weaver --help" for usage.')
    .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2));
  for (const define of COMMANDS) define(program);
  for (const command of program.commands) {
    command.showHelpAfterError(`Run "weaver ${command.name()} --help" for usage.`);
  }
  return program;
}
