import type { Command } from "commander";
import { type ReplicaRow, replicasOf } from "../src/control/replicas-of.js";
import type { TargetStatus } from "../src/targets/deploy-target.js";
import { printable } from "../src/telemetry/logs/printable.js";
import { withDeploymentOptions, withExample } from "./options.js";
import type { Selection } from "./select.js";
import { styled, table } from "./terminal.js";

export function defineStatus(program: Command): void {
  withDeploymentOptions(withExample(program.command("status"), "weaver status", "weaver status --json"))
    .description("show the running deployments: all of them, unless a config or --app is given")
    .option("--json", "print JSON")
    .action(status);
}

async function status(config: string | undefined, options: Selection & { json?: boolean }): Promise<void> {
  const { appOf, isRemote, notRunningMessage, openSelected, runningAppsHint } = await import("./select.js");
  const { app, client } = await openSelected(config, options, () =>
    config || options.env ? appOf(config, options) : options.app,
  );
  const deployments = await client.status();
  if (options.json) console.log(JSON.stringify({ deployments }, null, 2));
  else if (deployments.length > 0) console.log(deployments.map(describe).join("\n\n"));
  else if (!process.exitCode) {
    const others = isRemote(options.target) ? "" : await runningAppsHint({ ...options, app });
    console.log(notRunningMessage(others ? app : undefined, options.target, others));
  }
}

const COLORS = {
  healthy: "green",
  running: "green",
  "crash-loop": "red",
  unresponsive: "red",
  unreachable: "red",
} as const;

function colored(state: string): string {
  return styled(COLORS[state as keyof typeof COLORS] ?? "yellow", state);
}

/** The time that has passed, such as "3h 20m". */
function age(since: string): string {
  const seconds = Math.max(0, Math.floor((Date.now() - Date.parse(since)) / 1000));
  const parts = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60].map(
    (count, index) => `${Math.floor(count)}${"dhms"[index]}`,
  );
  const first = parts.findIndex((part) => !part.startsWith("0"));
  return first < 0 ? "0s" : parts.slice(first, first + 2).join(" ");
}

function replicaRow({ name, host, pid, state, restarts, runs }: ReplicaRow): string[] {
  return [name, host ?? "-", colored(state), String(pid ?? "-"), String(restarts), runs.join(", ")];
}

/** The sections of the output that only a remote deployment has. */
function remoteSections({ hosts, certificatesExpireAt }: TargetStatus): string[] {
  const rows = (hosts ?? []).map(({ name, state, version, listeners, grpc }) => {
    const addresses = Object.entries({ ...listeners, ...(grpc && { "[grpc]": grpc }) });
    return [name, colored(state), version ?? "-", addresses.map((pair) => pair.join(" ")).join(", ")];
  });
  return [
    ...(hosts ? [table([["HOST", "STATE", "VERSION", "LISTENERS"], ...rows])] : []),
    ...(certificatesExpireAt
      ? [
          `The replicas' certificates expire on ${certificatesExpireAt.slice(0, 10)}. Each deploy issues new ones.`,
        ]
      : []),
  ];
}

function describe(deployment: TargetStatus): string {
  const { app, target, state, version, startedAt, listeners, grpc, metrics } = deployment;
  const all = replicasOf(deployment, "[grpc]");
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
  const rows = [["REPLICA", "HOST", "STATE", "PID", "RESTARTS", "COMPONENTS"], ...all.map(replicaRow)];
  return [
    `${styled("bold", app)} (${[target, ...(deployment.region ? [deployment.region] : [])].join(", ")}): ${facts.join(", ")}`,
    table(all.some(({ host }) => host) ? rows : rows.map((row) => row.toSpliced(1, 1))),
    ...(addresses.length > 0 && !deployment.hosts ? [table([["LISTENER", "ADDRESS"], ...addresses])] : []),
    ...remoteSections(deployment),
    ...(deployment.warnings ?? []).map((warning) => `Warning: ${printable(warning)}`),
    ...all.flatMap(({ name, lastError }) =>
      lastError ? [`Last error of ${name}: ${printable(lastError)}`] : [],
    ),
  ].join("\n\n");
}
