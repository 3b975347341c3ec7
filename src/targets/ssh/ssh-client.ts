// The target `ssh`. The deploying machine keeps no state: every command asks the hosts.
import { messageOf, throwProblems, UserError } from "../../component/user-error.js";
import { type DeploymentStatus, describeEarlyFailures, type ReplicaStatus } from "../../control/status.js";
import type { LogEntry } from "../../telemetry/logs/log-entry.js";
import type {
  DeployRequest,
  DeployResult,
  HostStatus,
  LogRequest,
  Reporter,
  TargetApp,
  TargetClient,
  TargetStatus,
} from "../deploy-target.js";
import { addressesOf } from "../deploy-target.js";
import { LogMerger } from "../merge-logs.js";
import { hostnameOf, readSshConfig, type SshConfig } from "./ssh-config.js";
import { latestRecord, SshDeploy, type SurveyedHost } from "./ssh-deploy.js";
import { NeverDeployed, SshHost } from "./ssh-host.js";

export class SshClient implements TargetClient {
  private readonly config: SshConfig;
  private readonly opened: SshHost[] = [];
  private readonly unreachable = new Set<string>();

  constructor(
    private readonly app: TargetApp,
    private readonly reporter: Reporter,
  ) {
    this.config = readSshConfig(app.document, app.root);
  }

  async deploy({ signal, ...sources }: DeployRequest): Promise<DeployResult[]> {
    const surveys = await new SshDeploy(this.app, this.config, this.reporter).run(sources, signal);
    const statuses = this.combine(surveys);
    throwProblems(statuses.flatMap((status) => describeEarlyFailures(status) ?? []));
    return statuses.map(({ version, hosts = [] }) => ({
      location: `on ${hosts.map(({ name }) => name).join(", ")}, at version ${version}`,
      addresses: hosts.flatMap((host) =>
        addressesOf(host, (address) =>
          /^(127\.|\[::1\])/.test(address) ? `only on ${host.name} itself` : undefined,
        ),
      ),
    }));
  }

  async status(): Promise<TargetStatus[]> {
    return this.combine(await this.survey().finally(() => this.close()));
  }

  async stop(force: boolean): Promise<TargetApp[]> {
    try {
      const running = (await this.survey()).filter(({ status }) => status);
      // Stop all hosts at once, because a component waits for its callers on other hosts only if they are
      // stopping too.
      await Promise.all(
        running.map(({ host }) =>
          host.call("stop", force).catch((error) => this.reportUnreachable(host, error)),
        ),
      );
      return running.length > 0 ? [this.app] : [];
    } finally {
      await this.close();
    }
  }

  async *logs({ query, tail, follow }: LogRequest): AsyncGenerator<LogEntry[]> {
    const request = { query, tail, follow: follow !== undefined };
    async function* logOf(host: SshHost): AsyncGenerator<LogEntry[]> {
      for (
        let batch = await host.call("nextLogs", request);
        batch;
        batch = await host.call("nextLogs", request)
      ) {
        yield batch.map((entry) => ({ ...entry, host: host.name }));
      }
    }
    let isReading = true;
    try {
      const merger = new LogMerger(
        { follow, tail },
        (error) => isReading && this.reporter.incomplete(messageOf(error)),
      );
      for (const { host } of await this.survey()) merger.add(logOf(host));
      yield* merger;
    } finally {
      isReading = false;
      await this.close();
    }
  }

  /** Surveys the config's hosts, and any other hosts that the last deploy used. */
  private async survey(): Promise<SurveyedHost[]> {
    const ask = async (name: string): Promise<SurveyedHost[]> => {
      const host = new SshHost(name, this.app.app, this.config).connect(this.reporter.log);
      this.opened.push(host);
      try {
        return [{ ...(await host.call("survey")), host }];
      } catch (error) {
        if (!(error instanceof NeverDeployed)) this.reportUnreachable(host, error);
        return [];
      }
    };
    const listed = (await Promise.all(this.config.hosts.map(ask))).flat();
    const others = (latestRecord(listed)?.hosts ?? []).filter((name) => !this.config.hosts.includes(name));
    const all = [...listed, ...(await Promise.all(others.map(ask))).flat()];
    return all.filter((candidate) => all.find(({ id }) => id === candidate.id) === candidate);
  }

  private reportUnreachable({ name }: SshHost, error: unknown): void {
    if (!(error instanceof UserError)) throw error;
    this.unreachable.add(name);
    this.reporter.incomplete(error.message);
  }

  private async close(): Promise<void> {
    await Promise.all(this.opened.splice(0).map((host) => host.close()));
  }

  private combine(surveys: readonly SurveyedHost[]): TargetStatus[] {
    const running = surveys.flatMap(({ host, status }) => (status ? [{ name: host.name, ...status }] : []));
    const [first] = running;
    if (!first) return [];
    const names = new Set([...this.config.hosts, ...running.map(({ name }) => name), ...this.unreachable]);
    const hosts = [...names].map((name): HostStatus => {
      const status = running.find((candidate) => candidate.name === name);
      if (status) return hostStatus(name, status);
      const state = this.unreachable.has(name) ? "unreachable" : "stopped";
      return { name, state, version: null, grpc: null, metrics: null, listeners: {} };
    });
    const replicas = (
      of: (status: DeploymentStatus) => readonly ReplicaStatus[] | undefined,
    ): ReplicaStatus[] =>
      running.flatMap((status) => (of(status) ?? []).map((replica) => ({ ...replica, host: status.name })));
    const components = first.components.map((component) => {
      const on = ({ components }: DeploymentStatus) => components.find(({ name }) => name === component.name);
      // Only a host that runs it knows its group.
      const known = running.map(on).find((candidate) => candidate?.replicas.length) ?? component;
      return { ...known, replicas: replicas((status) => on(status)?.replicas) };
    });
    const { id, app, target, version } = first;
    return [
      {
        id,
        app,
        target,
        state: running.find(({ state }) => state !== "running")?.state ?? "running",
        version,
        startedAt: running.map(({ startedAt }) => startedAt).sort()[0] as string,
        certificatesExpireAt: latestRecord(surveys)?.certificatesExpireAt ?? null,
        grpc: hosts.find(({ grpc }) => grpc)?.grpc ?? null,
        metrics: null,
        listeners: Object.fromEntries(
          hosts.toReversed().flatMap(({ listeners }) => Object.entries(listeners)),
        ),
        components,
        gateway: replicas(({ gateway }) => gateway),
        hosts,
      },
    ];
  }
}

/** A host's status, with the host's name in place of each wildcard address such as 0.0.0.0. */
function hostStatus(
  name: string,
  { state, version, grpc, metrics, listeners }: DeploymentStatus,
): HostStatus {
  const withHostname = (address: string): string =>
    address.replace(/^(0\.0\.0\.0|\[::\])(?=:)/, hostnameOf(name));
  const addresses = Object.entries(listeners).map(([listener, address]) => [listener, withHostname(address)]);
  return {
    name,
    state,
    version,
    grpc: grpc && withHostname(grpc),
    metrics: metrics && withHostname(metrics),
    listeners: Object.fromEntries(addresses),
  };
}
