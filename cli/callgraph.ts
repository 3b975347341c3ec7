import { type Command, Option } from "commander";
import type { Diagram } from "../src/control/diagram.js";
import { DEPLOY_TARGET, TARGETS } from "../src/targets/table.js";
import { withDeploymentOptions, withExample } from "./options.js";
import type { Selection } from "./select.js";

type CallgraphOptions = Selection & { readonly format: "mermaid" | "dot" };

export function defineCallgraph(program: Command): void {
  const examples = ["weaver callgraph", "weaver callgraph --format dot | dot -Tsvg > graph.svg"];
  withDeploymentOptions(withExample(program.command("callgraph"), ...examples))
    .description("print which component calls which: from the code, or with --app from a running app")
    .addOption(new Option("--format <format>", "how to print").choices(["mermaid", "dot"]).default("mermaid"))
    .action(callgraph);
}

async function fromSources(file: string | undefined, target: string, env?: string): Promise<Diagram> {
  const { findConfig, readProject } = await import("../src/config/project.js");
  const { diagramOf } = await import("../src/control/diagram.js");
  const { probeProject } = await import("../src/release/probe.js");
  const { configOf } = await import("../src/replica/plan.js");
  const { generate } = await import("./launch.js");
  const project = readProject(findConfig(file), TARGETS, env);
  const config = configOf({
    source: project.source,
    env: process.env,
    target,
    outline: await generate(project),
  });
  return diagramOf(await probeProject(project, config), config);
}

async function fromRunningApp(config: string | undefined, options: Selection): Promise<Diagram> {
  const { command } = await import("../src/control/control-client.js");
  const { selectRunning } = await import("./select.js");
  const { holder } = await selectRunning(config, options);
  return (await command(holder, "overview", null, { timeoutMs: 10_000 })).picture;
}

async function callgraph(config: string | undefined, options: CallgraphOptions): Promise<void> {
  const { dot, mermaid } = await import("../src/control/diagram.js");
  const { app, target = DEPLOY_TARGET.name, format, env } = options;
  const diagram = await (app === undefined
    ? fromSources(config, target, env)
    : fromRunningApp(config, options));
  console.log((format === "dot" ? dot : mermaid)(diagram));
}
