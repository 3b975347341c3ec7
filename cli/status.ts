import type { Command } from "commander";
import type { DeploymentStatus, ReplicaStatus } from "../src/deploy/status.js";
import { selectsDeployment, withExample } from "./options.js";
import type { Selection } from "./select.js";
import { paint, table } from "./terminal.js";

const ANSWER_MS = 5000;

export function defineStatus(program: Command): void {
  selectsDeployment(withExample(program.command("status"), "weaver status", "weaver status --json"))
    .description("show the running deployments: all of them, unless a config or --app is given")
    .option("--json", "print JSON")
    .action(status);
}

async function status(config: string | undefined, options: Selection & { json?: boolean }): Promise<void> {
  const { command, Unreachable } = await import("../src/deploy/control-client.js");
  const { appOf, running, select } = await import("./select.js");
  const found = running(await select(config ? appOf(config, options) : options.app, options));
  const answers = found.map(({ app, holder }) =>
    command(holder, "status", null, { timeoutMs: ANSWER_MS }).catch((error) => {
      if (!(error instanceof Unreachable)) throw error;
      console.error(`${app}: ${error.message}`);
      return [];
    }),
  );
  const deployments = (await Promise.all(answers)).flat();
  if (options.json) console.log(JSON.stringify({ deployments }, null, 2));
  else console.log(deployments.map(describe).join("\n\n") || "Nothing is running.");
}

const COLORS = { healthy: "green", running: "green", "crash-loop": "red", unresponsive: "red" } as const;

function colored(state: string): string {
  return paint(COLORS[state as keyof typeof COLORS] ?? "yellow", state);
}

/** Such as "3h 20m". */
function age(since: string): string {
  const seconds = Math.max(0, Math.floor((Date.now() - Date.parse(since)) / 1000));
  const parts = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(
    (count, index) => `${Math.floor(count)}${"dhms"[index]}`,
  );
  const first = parts.findIndex((part) => !part.startsWith("0"));
  return first < 0 ? "0s" : parts.slice(first, first + 2).join(" ");
}

/** A row for each replica, and the components that it runs. */
function replicaRows(replicas: Map<string, { replica: ReplicaStatus; runs: string[] }>): string[][] {
  let previous = "";
  return [...replicas.values()].map(({ replica: { name, pid, state, restarts }, runs }) => {
    const components = runs.join(", ");
    const shown = components === previous ? "" : components;
    previous = components;
    return [name, colored(state), String(pid ?? "-"), String(restarts), shown];
  });
}

function describe(deployment: DeploymentStatus): string {
  const { app, target, state, version, startedAt, listeners, grpc, metrics, components, gateway } =
    deployment;
  const replicas = new Map<string, { replica: ReplicaStatus; runs: string[] }>();
  for (const component of [...components, { name: "[grpc]", replicas: gateway }]) {
    for (const replica of component.replicas) {
      replicas.set(replica.name, {
        replica,
        runs: [...(replicas.get(replica.name)?.runs ?? []), component.name],
      });
    }
  }
  const all = [...replicas.values()].map(({ replica }) => replica);
  const healthy = all.filter((replica) => replica.state === "healthy").length;
  const addresses = Object.entries(listeners);
  if (grpc) addresses.push(["[grpc]", grpc]);
  if (metrics) addresses.push(["[metrics]", `http://${metrics}/metrics`]);
  const facts = [
    colored(state),
    `version ${version ?? "-"}`,
    `up ${age(startedAt)}`,
    `${healthy} of ${all.length} replicas healthy`,
  ];
  return [
    `${paint("bold", app)} (${target}): ${facts.join(", ")}`,
    table([["REPLICA", "STATE", "PID", "RESTARTS", "COMPONENTS"], ...replicaRows(replicas)]),
    ...(addresses.length > 0 ? [table([["LISTENER", "ADDRESS"], ...addresses])] : []),
    ...all.flatMap(({ name, lastError }) => (lastError ? [`Last error of ${name}: ${lastError}`] : [])),
  ].join("\n\n");
}
