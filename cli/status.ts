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

function describe(deployment: DeploymentStatus): string {
  const { app, target, state, version, startedAt, listeners, grpc, components, gateway } = deployment;
  const addresses = Object.entries({ ...listeners, ...(grpc && { "[grpc]": grpc }) });
  const served = [...components, { name: "[grpc]", replicas: gateway }];
  const row = (component: string, { name, pid, state, restarts }: ReplicaStatus): string[] => {
    const color = state === "healthy" ? "green" : state === "crash-loop" ? "red" : "yellow";
    return [component, name, String(pid ?? "-"), paint(color, state), String(restarts)];
  };
  const rows = served.flatMap(({ name, replicas }) => replicas.map((replica) => row(name, replica)));
  const errors = new Set(
    served.flatMap(({ replicas }) =>
      replicas.flatMap(({ name, lastError }) => (lastError ? [`Last error of ${name}: ${lastError}`] : [])),
    ),
  );
  return [
    `${paint("bold", app)} (${target}): ${state}, version ${version}, since ${new Date(startedAt).toLocaleString()}`,
    table([["COMPONENT", "REPLICA", "PID", "STATE", "RESTARTS"], ...rows]),
    ...(addresses.length > 0 ? [table([["LISTENER", "ADDRESS"], ...addresses])] : []),
    ...errors,
  ].join("\n\n");
}
