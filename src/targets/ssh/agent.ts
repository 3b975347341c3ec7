// The operations that the deploying machine can run on a host. An agent lives as long as one ssh
// connection. The app runs under the host's supervisor, the same program that `weaver deploy --detach`
// starts on any machine. Some operations must stay compatible between releases: see protocol.ts.
import { randomInt, randomUUID } from "node:crypto";
import {
  existsSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
} from "node:fs";
import path from "node:path";
import { writeFileSync } from "../../component/disk.js";
import { UserError } from "../../component/user-error.js";
import { VERSION } from "../../component/version.js";
import { readEnvFile } from "../../config/env-file.js";
import { command } from "../../control/control-client.js";
import { deployLocally } from "../../control/deploy-locally.js";
import { deploymentDir } from "../../control/deployment.js";
import type { DeploymentStatus } from "../../control/status.js";
import { type PlanParameters, planOf, readManifest } from "../../release/artifact/installed.js";
import { bind } from "../../replica/bind.js";
import { configOf, type Plan } from "../../replica/plan.js";
import { type Claim, holderOf } from "../../state/claim.js";
import { LOGS_DIR } from "../../state/home.js";
import type { LogEntry } from "../../telemetry/logs/log-entry.js";
import { filterOf, readLogs } from "../../telemetry/logs/log-reader.js";
import { CURRENT, type DeployRecord, RECORD_FORMAT, type SurveyResult } from "./protocol.js";

const SUPERVISOR_TIMEOUT_MS = 10_000;
/** Below the ephemeral range, where the kernel could give the port away before the supervisor binds it. */
const PEER_PORTS = [20_000, 30_000] as const;
const PORT_ATTEMPTS = 20;
/**
 * A link to the artifact whose weaver-ts the supervisor runs. That artifact is kept, because the supervisor
 * may load more modules from it.
 */
const SUPERVISOR = "supervisor";

export class Agent {
  private readonly artifacts: string;
  private readonly dir: string;
  private plan: Plan | undefined;
  private batches: AsyncIterator<LogEntry[]> | undefined;

  constructor(
    private readonly home: string,
    private readonly artifact: string,
    private readonly onLog: (entry: LogEntry) => void,
  ) {
    this.artifacts = path.dirname(artifact);
    this.dir = deploymentDir({ home, app: readManifest(artifact).app, target: "ssh", copy: 1 });
  }

  async survey(): Promise<SurveyResult> {
    const holder = await this.holder();
    const data = path.join(this.home, "data", readManifest(this.artifact).app);
    const idFile = path.join(this.home, "host-id");
    try {
      writeFileSync(idFile, randomUUID(), { flag: "wx" });
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "EEXIST") throw error;
    }
    return {
      id: readFileSync(idFile, "utf8"),
      status: holder ? await command(holder, "status", null, { timeoutMs: SUPERVISOR_TIMEOUT_MS }) : null,
      record: this.readRecord(),
      data: existsSync(data) ? readdirSync(data) : [],
    };
  }

  /** A port on which the next version's supervisor can listen for its peers. */
  async freePort(host: string): Promise<number> {
    for (let attempt = 1; ; attempt++) {
      const port = randomInt(...PEER_PORTS);
      try {
        (await bind("peers", { host, port }, (socket) => socket.destroy())).server.close();
        return port;
      } catch {
        if (attempt < PORT_ATTEMPTS) continue;
        throw new UserError(
          `it cannot listen on ${host}. Give one of its own addresses under [ssh] addresses.`,
        );
      }
    }
  }

  /** Builds and checks the plan, so that problems are found before any host starts anything. */
  async prepare({
    parameters,
    envFile,
  }: {
    parameters: PlanParameters;
    envFile: string | undefined;
  }): Promise<void> {
    const fromFile = envFile && readEnvFile(envFile, envFile);
    // The SSH_* variables refer to the deploy's connection, which the app outlives.
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("SSH_"));
    this.plan = planOf(this.artifact, parameters, {
      NODE_ENV: "production",
      ...Object.fromEntries(inherited),
      ...fromFile,
    });
    configOf(this.plan);
    if (!(await this.holder())) return void this.link(SUPERVISOR);
    const { framework } = readManifest(path.join(this.artifacts, SUPERVISOR));
    if (framework === VERSION) return;
    throw new UserError(
      `it runs weaver-ts ${framework}, and this is ${VERSION}. Run "weaver stop", then deploy again.`,
    );
  }

  /** If this process ends before the rollout does, the supervisor cancels the rollout. */
  deploy(): Promise<DeploymentStatus> {
    if (!existsSync(path.join(this.artifacts, CURRENT))) this.link(CURRENT);
    return deployLocally(this.plan as Plan, { home: this.home, detach: true, onLog: this.onLog });
  }

  /** Records a deploy that has succeeded, and deletes the artifacts that nothing needs any more. */
  async recordDeploy(record: DeployRecord): Promise<void> {
    const { status } = await this.survey();
    // A later deploy has started or replaced this version.
    if (status && (status.state !== "running" || status.version !== this.plan?.version)) return;
    this.replace("record.json", (temporary) => writeFileSync(temporary, JSON.stringify(record)));
    this.link(CURRENT);
    const inUse = [CURRENT, SUPERVISOR].flatMap((name) => {
      const dir = realpathSync(path.join(this.artifacts, name));
      return [dir, path.dirname(realpathSync(path.join(dir, "node_modules")))].map((folder) =>
        path.basename(folder),
      );
    });
    for (const name of readdirSync(this.artifacts)) {
      if (!/^(packages-)?[\da-f]{12}$/.test(name) || inUse.includes(name)) continue;
      // Rename the folder first, so that a half-deleted folder is never mistaken for a complete artifact.
      const trash = path.join(this.artifacts, `.old-${randomUUID()}`);
      renameSync(path.join(this.artifacts, name), trash);
      rmSync(trash, { recursive: true, force: true });
    }
  }

  async stop(force: boolean): Promise<void> {
    const holder = await this.holder();
    if (holder) await command(holder, "stop", { force });
  }

  /**
   * The next entries of the log, or null at its end. The client requests each batch, which limits the data
   * in flight.
   */
  async nextLogs({
    query,
    tail,
    follow,
  }: {
    query?: string | undefined;
    tail?: number | undefined;
    follow: boolean;
  }): Promise<LogEntry[] | null> {
    const dirs = async (): Promise<string[]> =>
      [path.join(this.dir, LOGS_DIR)].filter((dir) => existsSync(dir));
    this.batches ??= readLogs(dirs, await filterOf(query), {
      tail,
      follow: follow ? new AbortController().signal : undefined,
    });
    for (;;) {
      const next = await this.batches.next();
      if (next.done) return null;
      if (next.value.length > 0) return next.value;
    }
  }

  private holder(): Promise<Claim | undefined> {
    return holderOf(this.dir);
  }

  private readRecord(): DeployRecord | null {
    const file = path.join(this.artifacts, "record.json");
    const record: DeployRecord | null = existsSync(file)
      ? JSON.parse(readFileSync(file, "utf8") || "null")
      : null;
    if (record && record.format > RECORD_FORMAT)
      throw new UserError(`${file} was written by a newer weaver-ts. Upgrade.`);
    return record;
  }

  private link(name: string): void {
    this.replace(name, (temporary) => symlinkSync(path.basename(this.artifact), temporary));
  }

  private replace(name: string, write: (temporary: string) => void): void {
    const temporary = path.join(this.artifacts, `.new-${randomUUID()}`);
    write(temporary);
    renameSync(temporary, path.join(this.artifacts, name));
  }
}
