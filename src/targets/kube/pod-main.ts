// The main program of every pod: the same supervisor as on other targets, with one replica of one group.
// Kubernetes decides how many pods there are, and the supervisor finds the other pods in DNS. In a Job's
// pod, the supervisor stops after one migration.
import { lookup } from "node:dns/promises";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { isIP } from "node:net";
import path from "node:path";
import { setTimeout } from "node:timers/promises";
import { describeThrown } from "../../component/user-error.js";
import { Deployment } from "../../control/deployment.js";
import type { PlanParameters } from "../../release/artifact/installed.js";
import { planOf } from "../../release/artifact/installed.js";
import { METRICS_LISTENER } from "../../replica/bind.js";
import type { MeshMember, Plan } from "../../replica/plan.js";
import { limitConnections } from "../../supervisor/connection-limits.js";
import { SUPERVISOR_IDENTITY } from "../../supervisor/mesh/mesh.js";
import type { Supervisor } from "../../supervisor/supervisor.js";
import { droppedLinesEntry, LEVELS, type LogEntry } from "../../telemetry/logs/log-entry.js";
import { superviseStdio } from "../../telemetry/logs/stdio.js";
import { TARGETS } from "../table.js";
import {
  ARTIFACT_DIR,
  HOME_DIR,
  KEY_FILES,
  KEYS_DIR,
  OVERLAY_FILE,
  PORTS,
  type PodSettings,
  PROBES,
  SHUTDOWN_DELAY_MS,
} from "./pod.js";
import { JobPeers, PodPeers } from "./pod-peers.js";

const LOOKUP_INTERVAL_MS = 1000;

const { WEAVER_POD = "{}", WEAVER_POD_NAME: name = "", WEAVER_POD_IP: ip = "", ...env } = process.env;
const settings: PodSettings = JSON.parse(WEAVER_POD);
const meshes = new PodPeers(settings);
let isShuttingDown = false;

const { stdout } = superviseStdio({ describeDropped: droppedLinesEntry });

function print(entry: LogEntry, urgent = false): void {
  stdout.write(`${JSON.stringify(entry)}\n`, urgent);
}

function podPlan(): Plan {
  const { target, version, config, group, ports, mtls } = settings;
  const read = (file: string): string => readFileSync(path.join(KEYS_DIR, file), "utf8");
  const identity = {
    ca: read(KEY_FILES.ca),
    certificate: read(KEY_FILES.certificate),
    key: read(KEY_FILES.key),
  };
  const addresses = Object.entries({ ...ports, [METRICS_LISTENER]: PORTS.metrics }).map(
    ([listener, port]) => [listener, { host: "", port }],
  );
  const overlay = settings.overlay ? { label: settings.overlay, text: read(OVERLAY_FILE) } : undefined;
  const source = { label: config, text: read(KEY_FILES.config), overlay, targets: TARGETS };
  if (settings.migrate) {
    // Nothing calls a Job's pod, so it listens only on localhost.
    const localGroups = [{ ...group, replicas: 1 }];
    return planOf(ARTIFACT_DIR, { target, version, source, localGroups, freePorts: true }, env);
  }
  const parameters: PlanParameters = {
    target,
    version,
    source,
    localGroups: [{ ...group, replicas: 1, ids: [name.slice(name.lastIndexOf("-") + 1)] }],
    addresses: Object.fromEntries(addresses),
    identities: { [SUPERVISOR_IDENTITY]: identity, ...(mtls && { [group.name]: identity }) },
    network: { host: ip, port: PORTS.calls },
    mesh: { self: { name, host: ip, port: PORTS.peers } },
  };
  return planOf(ARTIFACT_DIR, parameters, env);
}

/** Looks up each Service separately, so that a slow DNS answer does not delay the other Services. */
function discover(supervisor: Supervisor): void {
  const found = new Map<string, MeshMember[]>();
  for (const { name: service, components } of settings.services) {
    const poll = async (): Promise<void> => {
      for (;;) {
        // A Service without pods has no DNS record. Open connections to peers do not depend on the answer.
        const answers = await lookup(service, { all: true, family: isIP(ip) }).catch(() => []);
        found.set(
          service,
          answers.map(({ address: host }) => ({ name: host, host, port: PORTS.peers, components })),
        );
        for (const version of supervisor.versions) meshes.of(version).setMembers([...found.values()].flat());
        await setTimeout(LOOKUP_INTERVAL_MS);
      }
    };
    void poll();
  }
}

/** Rejects unless the migration has run to its end, so that a Job that is interrupted fails. */
async function runJob(deployment: Deployment, plan: Plan, job: JobPeers): Promise<void> {
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => void deployment.stop());
  const error = await deployment.deploy(plan).catch((error) => error);
  if (job.hasMigrated) return shutDown(deployment);
  await deployment.stop();
  throw error;
}

/** kubelet's gRPC probe cannot present a certificate, so the probes are plain HTTP. */
function answerProbes(supervisor: Supervisor): void {
  const server = createServer((request, response) => {
    const [slot] = [...supervisor.versions][0]?.slots ?? [];
    const passes: Record<string, boolean | undefined> = {
      // A pod has started once its code is loaded, so that it is not restarted while it waits for other
      // groups.
      [PROBES.startup]: slot?.loaded,
      // No other pod can take a singleton's connections, so it stays ready until it drains.
      [PROBES.readiness]:
        (!isShuttingDown || settings.group.singleton) && supervisor.current && slot?.state === "healthy",
      [PROBES.liveness]: slot?.state !== "crash-loop",
    };
    const url = request.url ?? "";
    const status = Object.hasOwn(passes, url) ? (passes[url] ? 200 : 503) : 404;
    response
      .writeHead(status, { "content-type": "text/plain" })
      .end(`${isShuttingDown ? "stopping" : slot?.state}\n`);
  });
  limitConnections(server);
  server.listen(PORTS.probes);
}

async function shutDown(deployment: Deployment): Promise<void> {
  if (isShuttingDown) return;
  isShuttingDown = true;
  const { current } = deployment.supervisor;
  if (current) {
    meshes.of(current).announceStop();
    // A singleton skips the delay: no other pod can take its connections, and its replacement is waiting.
    // It serves on only until its calls in flight have ended, so that they do not lengthen the outage.
    await (settings.group.singleton ? current.callAll("prepareHandover") : setTimeout(SHUTDOWN_DELAY_MS));
    await current.stop(settings.group.singleton ? "handover" : "rollout");
  }
  await deployment.stop();
  process.exit(0);
}

async function main(): Promise<void> {
  const plan = podPlan();
  const job = settings.migrate ? new JobPeers(settings.migrate) : undefined;
  const deployment = (await Deployment.open(
    { home: HOME_DIR, app: plan.app, target: plan.target, copy: 1 },
    job ?? meshes,
  )) as Deployment;
  deployment.on("log", print);
  if (job) return runJob(deployment, plan, job);
  for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => void shutDown(deployment));
  answerProbes(deployment.supervisor);
  discover(deployment.supervisor);
  try {
    await deployment.deploy(plan);
  } catch (error) {
    await deployment.stop();
    if (!isShuttingDown) throw error;
  }
}

main().catch((error) => {
  // The last line of the log is the container's termination message, which `weaver deploy` shows.
  print({ level: LEVELS.error, time: Date.now(), msg: describeThrown(error) }, true);
  process.exit(1);
});
