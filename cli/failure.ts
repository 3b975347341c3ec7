// The text that a command prints when it fails.
import path from "node:path";
import type { Command } from "commander";
import { problemOf } from "../src/component/problem.js";
import { unsetVariablesIn } from "../src/config/variables.js";
import { targetNamed } from "../src/targets/table.js";

/** `command` is the command that was running, if any. Its last argument is the config. */
export async function describeFailure(error: unknown, command: Command | undefined): Promise<string> {
  const problem = problemOf(error);
  if (!command || unsetVariablesIn(problem).length === 0) return problem;
  const { UnsetVariable } = await import("../src/config/config-value.js");
  const { dotEnvHint } = await import("../src/config/env-file.js");
  const { findConfig } = await import("../src/config/project.js");
  const config = findConfig(command.processedArgs.at(-1));
  const target = targetNamed(command.opts().target);
  // The error has this class only if this process read the variable.
  const isRemote = target !== undefined && !target.isLocal && !(error instanceof UnsetVariable);
  const hint = config && dotEnvHint(problem, path.dirname(config), isRemote);
  return hint ? `${problem}\n${hint}` : problem;
}
