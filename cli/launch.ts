// The code that `run` and `deploy` share: starts the app of a config file, and prints its log.
import path from "node:path";
import { ConfigValue } from "../src/config/config-value.js";
import { REMOTE_VARIABLES } from "../src/config/env-file.js";
import type { AppOutline } from "../src/config/grpc-config.js";
import { findConfig, type Project, readProject } from "../src/config/project.js";
import { generateProject } from "../src/generate/run-generator.js";
import type {
  DeployRequest,
  DeployResult,
  DeployTarget,
  ServedAddress,
} from "../src/targets/deploy-target.js";
import { TARGETS } from "../src/targets/table.js";
import { checkInspectedComponent } from "./inspect-options.js";
import type { ConfigOptions } from "./options.js";
import { openLogOutput } from "./output.js";
import { terminalReporter } from "./reporter.js";
import { abortOnSignals, explainOnInterrupt, stopOnSignals } from "./signals.js";
import { printWarning, styled } from "./terminal.js";

/** Brings the generated files up to date. */
export async function generate(project: Project): Promise<AppOutline> {
  const progressTimer = setTimeout(() => console.error("Generating code…"), 300);
  const { outline, notes, warnings, changed } = await generateProject(project).finally(() =>
    clearTimeout(progressTimer),
  );
  if (changed.length > 0) for (const note of notes) console.error(`note: ${note}`);
  for (const warning of warnings) printWarning(warning);
  return outline;
}

interface LaunchOptions extends ConfigOptions {
  readonly detach?: boolean;
  readonly beside?: boolean;
  readonly inspect?: DeployRequest["inspect"];
  /** If set, nothing is deployed. The files that a CI pipeline would deploy are written to this folder. */
  readonly out?: string | undefined;
}

export async function launch(
  config: string | undefined,
  target: DeployTarget,
  { detach = false, beside = false, out, inspect, env, envFile }: LaunchOptions,
): Promise<void> {
  const project = readProject(findConfig(config), TARGETS, env);
  const document = ConfigValue.parse(project.source, process.env);
  const app = { app: project.name, target: target.name, document, root: project.root };
  const output = out === undefined ? openLogOutput() : undefined;
  const reporter = terminalReporter(output?.print);
  if (envFile && !target.isLocal)
    reporter.note(`--env-file sets variables on this machine only. ${REMOTE_VARIABLES}`);
  // Open the target before the slow steps, so that a mistake in its config section is reported at once.
  const client = await target.open(app, reporter);
  const sources = { project, outline: await generate(project) };
  checkInspectedComponent(inspect, sources.outline);
  if (out !== undefined) return console.log(await target.export?.(path.resolve(out), app, sources, reporter));

  const cancel = new AbortController();
  if (!target.isLocal) abortOnSignals(cancel);
  const removeInterruptHandler = target.isLocal ? explainOnInterrupt() : undefined;
  let wasSignalled: (() => boolean) | undefined;
  const onSupervising: DeployRequest["onSupervising"] = (running) => {
    wasSignalled = stopOnSignals(running);
    removeInterruptHandler?.();
    output?.exitOnSignals();
  };
  try {
    const results = await client.deploy({
      ...sources,
      signal: cancel.signal,
      detach,
      beside,
      inspect,
      onSupervising,
    });
    const stopCommand = `"weaver stop${target.isLocal ? "" : ` --target ${target.name}`}${env ? ` --env ${env}` : ""}"`;
    for (const result of results)
      console.log(describeReady(app.app, result, wasSignalled ? "Ctrl-C" : stopCommand));
  } catch (error) {
    if (!wasSignalled?.()) throw error;
  }
}

function describeAddress({ listener, address, reach }: ServedAddress): string {
  const scheme = address.endsWith(":443") ? "https" : "http";
  const line = listener === undefined ? `gRPC: ${address}` : `listener ${listener}: ${scheme}://${address}`;
  return reach ? `${line} (${reach})` : line;
}

export function describeReady(app: string, { location, addresses }: DeployResult, stopWith: string): string {
  const headline = styled("green", `${app} is running ${location}.`);
  return [`${headline} Stop it with ${stopWith}.`, ...addresses.map(describeAddress)].join("\n  ");
}
