// A supervisor that other `weaver` commands can find. It holds the claim on an app and target in the
// state folder, stores the log, and serves commands on its control socket.
import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import { existsSync, rmSync } from "node:fs";
import type { Server } from "node:http";
import path from "node:path";
import { UserError } from "../component/user-error.js";
import { VERSION } from "../component/version.js";
import type { Plan } from "../replica/plan.js";
import type { StopSignal } from "../replica/replica-protocol.js";
import { claim } from "../state/claim.js";
import { listenOn, newRunDir, privateDir } from "../state/home.js";
import { Monitor } from "../supervisor/monitor.js";
import { Supervisor } from "../supervisor/supervisor.js";
import type { Peers, Version } from "../supervisor/version.js";
import { LEVELS, type LogEntry } from "../telemetry/logs/log-entry.js";
import { controlServer } from "./control-server.js";
import type { ControlledDeployment } from "./controlled-deployment.js";
import { type DeploymentStatus, versionStatus } from "./status.js";

const CONTROL_SOCKET = "control.sock";
const SOCKET_CHECK_MS = 500;

export interface DeploymentName {
  readonly home: string;
  readonly app: string;
  readonly target: string;
  /** Starts at 1. Only `run` can have several copies of an app at once. */
  readonly copy: number;
}

export function deploymentDir({ home, app, target, copy }: DeploymentName): string {
  return path.join(home, "deployments", `${app}.${target}${copy > 1 ? `-${copy}` : ""}`);
}

export class Deployment
  extends EventEmitter<{ log: [LogEntry]; stopped: [] }>
  implements ControlledDeployment
{
  readonly supervisor: Supervisor;
  readonly monitor: Monitor;
  private readonly id = randomUUID();
  private readonly startedAt = new Date().toISOString();
  private readonly socketCheck: NodeJS.Timeout;
  private stopping: Promise<void> | undefined;

  /**
   * Becomes the supervisor of a deployment. Resolves to undefined if the deployment already has a
   * supervisor.
   */
  static async open(name: DeploymentName, peers?: Peers): Promise<Deployment | undefined> {
    const runDir = newRunDir(name.home);
    const socket = path.join(runDir, CONTROL_SOCKET);
    let deployment: Deployment | undefined;
    const server = controlServer(() => deployment);
    try {
      await listenOn(server, socket);
      // As in bind.ts, a failure to accept one connection must not crash the deployment.
      server.on("error", () => {});
      if (!(await claim(deploymentDir(name), socket)))
        deployment = new Deployment(name, runDir, server, peers);
      return deployment;
    } finally {
      if (!deployment) {
        server.close();
        rmSync(runDir, { recursive: true, force: true });
      }
    }
  }

  private constructor(
    private readonly name: DeploymentName,
    runDir: string,
    private readonly server: Server,
    peers: Peers | undefined,
  ) {
    super();
    const dir = deploymentDir(name);
    // A supervisor that was killed leaves its code behind.
    rmSync(path.join(dir, "code"), { recursive: true, force: true });
    const monitor = new Monitor(name.app, dir, (entry) => this.emit("log", entry));
    this.monitor = monitor;
    this.setMaxListeners(0);
    this.supervisor = new Supervisor(
      { home: name.home, runDir, codeDir: privateDir(dir, "code"), peers, monitor },
      (entry) => monitor.log(entry),
    );
    this.socketCheck = setInterval(
      () => void this.restoreSocket(runDir).catch(() => {}),
      SOCKET_CHECK_MS,
    ).unref();
  }

  /** Lets commands reach this supervisor again after `runDir` was deleted. A failure is retried. */
  private async restoreSocket(runDir: string): Promise<void> {
    const socket = path.join(runDir, CONTROL_SOCKET);
    if (existsSync(socket) || !existsSync(deploymentDir(this.name))) return;
    privateDir(runDir);
    await listenOn(this.server.close(), socket);
    const msg = `the sockets in ${runDir} were deleted, so a replica that restarts cannot reach the others. Stop the app and deploy it again, and keep cleaners out of that folder.`;
    this.monitor.log({ level: LEVELS.warn, time: Date.now(), app: this.name.app, msg });
  }

  /** Starts or rolls out a version. If that leaves nothing serving, the deployment stops. */
  async deploy(plan: Plan, signal?: AbortSignal): Promise<DeploymentStatus> {
    const { supervisor } = this;
    if (plan.framework !== VERSION) {
      throw new UserError(
        `${plan.app} runs under weaver-ts ${VERSION}, and this is ${plan.framework}. Run "weaver stop", then deploy again.`,
      );
    }
    try {
      await supervisor.deploy(plan, signal);
    } finally {
      if (!supervisor.current && supervisor.pendingDeploys === 0) void this.stop();
    }
    supervisor.current?.log(LEVELS.info, `version ${plan.version} is ready`);
    return this.status();
  }

  status(): DeploymentStatus {
    const { current, versions, pendingDeploys, isStopping } = this.supervisor;
    const losses = this.monitor.describeLosses();
    const serving = pendingDeploys > 0 ? "rolling-out" : "running";
    return {
      id: this.id,
      app: this.name.app,
      target: this.name.target,
      state: isStopping ? "stopping" : current ? serving : "starting",
      pid: process.pid,
      startedAt: this.startedAt,
      metrics: this.monitor.address ?? null,
      ...(losses.length > 0 && { warnings: losses }),
      ...versionStatus(current ?? [...versions][0]),
    };
  }

  /** The version that serves. */
  get serving(): Version {
    const { current, isStopping } = this.supervisor;
    if (current && !isStopping) return current;
    throw new UserError(
      `${this.name.app} is ${isStopping ? "stopping" : "still starting. Try again when it is ready"}.`,
    );
  }

  /** With `force`, kills the replicas immediately, even if a graceful stop is in progress. */
  stop(force = false, signal?: StopSignal): Promise<void> {
    if (force) void this.supervisor.kill();
    this.stopping ??= this.close(signal);
    return this.stopping;
  }

  private async close(signal: StopSignal | undefined): Promise<void> {
    await this.supervisor.stop(signal);
    await this.monitor.close();
    clearInterval(this.socketCheck);
    // Closing the server releases the claim. Commands that are waiting for the stop still get their response.
    this.server.close();
    await this.supervisor.release();
    this.emit("stopped");
  }
}
