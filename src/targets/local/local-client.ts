// Deployments whose supervisors are on this machine.
import path from "node:path";
import { UserError } from "../../component/user-error.js";
import type { RunningDeployment, StoredDeployment } from "../../control/control-client.js";
import {
  command,
  type DeploymentFilter,
  findDeployments,
  requireOneApp,
  running,
  SupervisorUnreachable,
  stopSupervisor,
} from "../../control/control-client.js";
import { describeEarlyFailures } from "../../control/status.js";
import { LOGS_DIR, weaverHome } from "../../state/home.js";
import type { LogEntry } from "../../telemetry/logs/log-entry.js";
import type {
  DeployRequest,
  DeployResult,
  LogRequest,
  Reporter,
  TargetClient,
  TargetStatus,
} from "../deploy-target.js";
import { localResult } from "../deploy-target.js";

const STATUS_TIMEOUT_MS = 5000;

export class LocalClient implements TargetClient {
  private readonly home = weaverHome();

  constructor(
    private readonly filter: DeploymentFilter,
    private readonly reporter: Reporter,
  ) {}

  async deploy({
    detach,
    beside,
    inspect,
    onSupervising,
    ...sources
  }: DeployRequest): Promise<DeployResult[]> {
    const { makePlan } = await import("../../release/make-plan.js");
    const { deployLocally } = await import("../../control/deploy-locally.js");
    const plan = { ...(await makePlan(sources, this.filter.target as string)), inspect };
    let isSupervising = false;
    const status = await deployLocally(plan, {
      home: this.home,
      detach,
      beside,
      onLog: this.reporter.log,
      onSupervising(deployment) {
        isSupervising = true;
        onSupervising?.(deployment);
      },
    });
    // A command that stays in the foreground goes on showing the failures in its log.
    const failures = isSupervising ? undefined : describeEarlyFailures(status);
    if (failures) throw new UserError(failures);
    return [localResult(status)];
  }

  async status(): Promise<TargetStatus[]> {
    const answers = running(await this.find()).map(({ app, holder }) =>
      command(holder, "status", null, { timeoutMs: STATUS_TIMEOUT_MS }).catch((error) => {
        if (!(error instanceof SupervisorUnreachable)) throw error;
        this.reporter.incomplete(`${app}: ${error.message}`);
        return [];
      }),
    );
    return (await Promise.all(answers)).flat();
  }

  async stop(force: boolean): Promise<RunningDeployment[]> {
    const deployments = running(await this.find());
    requireOneApp(deployments);
    for (const { holder } of deployments) await stopSupervisor(holder, force);
    return deployments;
  }

  async *logs({ query, follow, tail }: LogRequest): AsyncGenerator<LogEntry[]> {
    const { filterOf, readLogs } = await import("../../telemetry/logs/log-reader.js");
    const { app } = this.filter;
    const dirs = async (): Promise<string[]> =>
      (await this.find()).map(({ dir }) => path.join(dir, LOGS_DIR));
    if (!follow && (await dirs()).length === 0) {
      throw new UserError(
        `There is no log${app ? ` of ${app}` : ""} on this machine. "weaver run" and "weaver deploy" keep one.`,
      );
    }
    yield* readLogs(dirs, await filterOf(query), { follow, tail });
  }

  private find(): Promise<StoredDeployment[]> {
    return findDeployments(this.home, this.filter);
  }
}
