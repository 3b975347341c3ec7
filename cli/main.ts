#!/usr/bin/env node
import { TARGETS } from "../src/config/targets.js";
import { problemOf } from "../src/deploy/problem.js";
import { printable } from "../src/telemetry/printable.js";
import { createProgram } from "./program.js";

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

const program = createProgram();
program.parseAsync(fromGoSpelling(process.argv.slice(2)), { from: "user" }).catch((error: unknown) => {
  console.error(printable(problemOf(error)));
  process.exitCode = 1;
});
