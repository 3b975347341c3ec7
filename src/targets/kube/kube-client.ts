// The targets `kube` and `gke`. `gke` does the same as `kube` in each of several clusters, one after
// another.
import { setTimeout } from "node:timers/promises";
import { messageOf, UserError } from "../../component/user-error.js";
import type { AppSources } from "../../generate/job.js";
import { issueIdentities } from "../../release/identities.js";
import { inScratchDir } from "../../release/scratch-dir.js";
import type { LogEntry } from "../../telemetry/logs/log-entry.js";
import { filterOf } from "../../telemetry/logs/log-reader.js";
import type {
  DeployRequest,
  DeployResult,
  LogRequest,
  Reporter,
  TargetApp,
  TargetClient,
  TargetStatus,
} from "../deploy-target.js";
import { addressesOf } from "../deploy-target.js";
import { LogMerger } from "../merge-logs.js";
import { runTool } from "../tool.js";
import { type Cluster, clustersOf } from "./cluster.js";
import { type BuildContext, buildArguments, findBuilder, writeBuildContext } from "./image.js";
import { type Destination, readDestination } from "./kube-config.js";
import type { KubeObject } from "./objects.js";
import { containerWithLog, entriesOf } from "./pod-logs.js";
import { rollOut } from "./rollout.js";
import { lacksAddress, statusOf } from "./status.js";

const POLL_MS = 2000;
/** How long to wait for the cloud to give a public listener its address. */
const ADDRESS_TIMEOUT_MS = 120_000;

export class KubeClient implements TargetClient {
  private readonly destination: Destination;

  constructor(
    private readonly app: TargetApp,
    private readonly reporter: Reporter,
  ) {
    this.destination = readDestination(app.document.child(app.target));
  }

  async deploy({ signal, ...sources }: DeployRequest): Promise<DeployResult[]> {
    const { buildContext, clusters } = await inScratchDir((dir) => this.build(dir, sources, signal));
    const statuses: TargetStatus[] = [];
    for (const [index, cluster] of clusters.entries()) {
      const progress = (text: string): void =>
        this.reporter.progress(cluster.region ? `${cluster.region}: ${text}` : text);
      progress(`Starting version ${buildContext.release.version}`);
      const identities = await issueIdentities(buildContext.release.groups);
      try {
        await rollOut(
          cluster,
          { ...buildContext, identities, namespace: this.destination.namespace },
          { signal, progress, log: this.reporter.log },
        );
      } catch (error) {
        if (!cluster.region || !(error instanceof UserError)) throw error;
        const regions = (some: Cluster[]): string => some.map(({ region }) => region).join(", ") || "none";
        throw new UserError(
          `${error.message}\nThe rollout halted in ${cluster.region}. Regions on the new version: ${regions(clusters.slice(0, index))}. Not begun: ${regions(clusters.slice(index + 1))}.`,
        );
      }
      statuses.push(...statusOf(this.app, await this.waitForAddresses(cluster, signal), cluster.region));
    }
    return statuses.map((status) => ({
      location: `in ${status.region ?? "the cluster"}, at version ${status.version}`,
      addresses: addressesOf(status, (address) =>
        /\.svc:\d+$/.test(address) ? "only inside the cluster" : undefined,
      ),
    }));
  }

  async status(): Promise<TargetStatus[]> {
    const statuses = await this.inEachCluster(async (cluster) =>
      statusOf(this.app, await cluster.objects(), cluster.region),
    );
    return statuses.flat();
  }

  async stop(force: boolean): Promise<TargetApp[]> {
    const found = await this.inEachCluster(async (cluster) => {
      const objects = await cluster.objects();
      await cluster.remove("the app", undefined, force);
      await cluster.unlock();
      if (objects.some(({ kind }) => kind === "StatefulSet"))
        this.reporter.note("the singletons' volumes are kept.");
      return objects.length > 0;
    });
    return found.includes(true) ? [this.app] : [];
  }

  async *logs({ query, tail, follow }: LogRequest): AsyncGenerator<LogEntry[]> {
    const matches = await filterOf(query);
    const merger = new LogMerger({ follow, tail }, (error) => this.reporter.incomplete(messageOf(error)));
    const ended = new AbortController();
    const read = new Set<string>();
    const addPods = async (cluster: Cluster): Promise<void> => {
      for (const pod of await cluster.objects(ended.signal)) {
        const { name, uid } = pod.metadata;
        const container = containerWithLog(pod);
        const key = `${uid} ${container?.name} ${container?.restartCount}`;
        if (!container || read.has(key)) continue;
        read.add(key);
        const tool = cluster.logs(name, container.name, follow !== undefined, ended.signal);
        merger.add(entriesOf(tool, name, matches));
      }
    };
    const clusters = await this.inEachCluster((cluster) => addPods(cluster).then(() => cluster));
    // Pods come and go while their logs are followed. If a poll fails, the next poll finds the same pods.
    const watch = async (): Promise<void> => {
      while (await setTimeout(POLL_MS, true, { signal: ended.signal }).catch(() => false)) {
        await Promise.allSettled(clusters.map(addPods));
      }
    };
    if (follow) void watch();
    try {
      yield* merger;
    } finally {
      ended.abort();
    }
  }

  /** Does the quick checks before the slow steps, so that a missing tool is named at once. */
  private async build(
    dir: string,
    sources: AppSources,
    signal: AbortSignal,
  ): Promise<{ buildContext: BuildContext; clusters: Cluster[] }> {
    const { progress, note } = this.reporter;
    progress("Packing the app");
    const buildContext = await writeBuildContext(dir, this.app, { ...sources, note });
    const { config, image } = buildContext;
    const clusters = await clustersOf(this.app.app, this.destination);
    await Promise.all(clusters.map((cluster) => cluster.objects()));
    const builder = await findBuilder(config.builder);
    progress(`Building ${image} with ${builder}`);
    await runTool(builder, buildArguments(dir, buildContext), { purpose: "build the image", signal });
    if (config.repo) {
      progress(`Pushing it to ${config.repo}`);
      await runTool(builder, ["push", image], { purpose: "push the image", signal });
    } else {
      note(
        `[${this.app.target}] has no repo, so the image is not pushed. The cluster must share this machine's images.`,
      );
    }
    return { buildContext, clusters };
  }

  private async waitForAddresses(cluster: Cluster, signal: AbortSignal): Promise<KubeObject[]> {
    const giveUpAt = performance.now() + ADDRESS_TIMEOUT_MS;
    for (let round = 0; ; round++) {
      const objects = await cluster.objects();
      const name = objects.find(lacksAddress)?.metadata.name;
      if (!name) return objects;
      if (signal.aborted || performance.now() > giveUpAt) {
        this.reporter.note(`the Service ${name} has no public address yet. "weaver status" will show it.`);
        return objects;
      }
      if (round === 0) this.reporter.progress(`Waiting for the public address of ${name}`);
      await setTimeout(POLL_MS);
    }
  }

  /**
   * Runs `work` in every cluster. A region that cannot be reached is reported, and the other regions
   * continue.
   */
  private async inEachCluster<T>(work: (cluster: Cluster) => Promise<T>): Promise<T[]> {
    const outcomes = await Promise.allSettled((await clustersOf(this.app.app, this.destination)).map(work));
    return outcomes.flatMap((outcome) => {
      if (outcome.status === "fulfilled") return [outcome.value];
      if (outcomes.length === 1 || !(outcome.reason instanceof UserError)) throw outcome.reason;
      this.reporter.incomplete(outcome.reason.message);
      return [];
    });
  }
}
