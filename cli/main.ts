#!/usr/bin/env node
import type { Command } from "commander";
import { targetNamed } from "../src/targets/table.js";
import { printable } from "../src/telemetry/logs/printable.js";
import { describeFailure } from "./failure.js";
import { createProgram, refuseUnknownCommand } from "./program.js";

/** Turns Go's `weaver TARGET deploy x` into `weaver deploy --target TARGET x`. */
function fromGoSpelling(args: string[]): string[] {
  const [target = "", command, ...rest] = args;
  if (!targetNamed(target)) return ["version", "-v"].includes(target) ? ["--version"] : args;
  if (command === "version") return ["--version"];
  if (command === undefined) return [];
  if (command === "generate" || command === "help") return [command, ...rest];
  return command.startsWith("-") ? [command] : [command, "--target", target, ...rest];
}

for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", (error: NodeJS.ErrnoException) => {
    // The reader has closed the pipe, or the terminal has closed.
    if (error.code === "EPIPE" || error.code === "EIO") return;
    if (stream === process.stdout) console.error(`The output cannot be written: ${error.message}`);
    process.exit(1);
  });
}

let running: Command | undefined;
const program = createProgram().hook("preAction", (_, command) => {
  running = command;
});
const args = fromGoSpelling(process.argv.slice(2));
refuseUnknownCommand(program, args);
program.parseAsync(args, { from: "user" }).catch(async (error: unknown) => {
  console.error(printable(await describeFailure(error, running)));
  process.exitCode = 1;
});
