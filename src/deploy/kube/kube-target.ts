// The targets `kube` and `gke`. The second is the first, in one cluster after another.
import path from "node:path";
import { setTimeout } from "node:timers/promises";
import { messageOf, UserError } from "../../component/user-error.js";
import type { Outline } from "../../config/grpc-config.js";
import type { Project } from "../../config/project.js";
import { type LogEntry, type LogFilter, parseLogLine } from "../../telemetry/log-entry.js";
import { filterOf } from "../../telemetry/log-reader.js";
import { inScratchDir, makeRelease } from "../artifact/release.js";
import { issueIdentities } from "../identities.js";
import { LogMerger } from "../merge-logs.js";
import type { LogRequest, Remote, RemoteApp, RemoteStatus, Reporter } from "../remote.js";
import { type RunningTool, runTool } from "../tool.js";
import { type Cluster, clustersOf } from "./cluster.js";
import { buildArguments, CONTEXT_ARTIFACT, findBuilder, imageOf, writeDockerfile } from "./image.js";
import { type Destination, readDestination, readKubeConfig } from "./kube-config.js";
import type { Blueprint } from "./manifests.js";
import { containerOf, type KubeObject } from "./objects.js";
import { rollOut } from "./rollout.js";
import { lacksAddress, statusOf } from "./status.js";

const POLL_MS = 2000;
/** How long a cloud gets to give a public listener its address. */
const ADDRESS_MS = 120_000;

type Built = Pick<Blueprint, "release" | "config" | "image">;

export class KubeTarget implements Remote {
  private readonly destination: Destination;

  constructor(
    private readonly app: RemoteApp,
    private readonly reporter: Reporter,
  ) {
    this.destination = readDestination(app.document.child(app.target));
  }

  async deploy(project: Project, outline: Outline, signal: AbortSignal): Promise<RemoteStatus[]> {
    const { built, clusters } = await inScratchDir((dir) => this.build(dir, project, outline, signal));
    const statuses: RemoteStatus[] = [];
    for (const [index, cluster] of clusters.entries()) {
      const progress = (text: string): void =>
        this.reporter.progress(cluster.region ? `${cluster.region}: ${text}` : text);
      progress(`Starting version ${built.release.version}`);
      const identities = await issueIdentities(built.release.groups);
      try {
        await rollOut(
          cluster,
          { ...built, identities, namespace: this.destination.namespace },
          { signal, progress },
        );
      } catch (error) {
        if (!cluster.region || !(error instanceof UserError)) throw error;
        const regions = (some: Cluster[]): string => some.map(({ region }) => region).join(", ") || "none";
        throw new UserError(
          `${error.message}\nThe rollout halted in ${cluster.region}. Regions on the new version: ${regions(clusters.slice(0, index))}. Not begun: ${regions(clusters.slice(index + 1))}.`,
        );
      }
      statuses.push(...statusOf(this.app, await this.withAddresses(cluster, signal), cluster.region));
    }
    return statuses;
  }

  async status(): Promise<RemoteStatus[]> {
    const statuses = await this.inEach(async (cluster) =>
      statusOf(this.app, await cluster.objects(), cluster.region),
    );
    return statuses.flat();
  }

  async stop(force: boolean): Promise<boolean> {
    const found = await this.inEach(async (cluster) => {
      const objects = await cluster.objects();
      await cluster.remove("the app", undefined, force);
      await cluster.unlock();
      if (objects.some(({ kind }) => kind === "StatefulSet"))
        this.reporter.note("the singletons' volumes are kept.");
      return objects.length > 0;
    });
    return found.includes(true);
  }

  async *logs({ query, tail, follow }: LogRequest): AsyncGenerator<LogEntry[]> {
    const matches = await filterOf(query);
    const merger = new LogMerger({ follow, tail }, (error) => this.reporter.incomplete(messageOf(error)));
    const ended = new AbortController();
    const read = new Set<string>();
    const addPods = async (cluster: Cluster): Promise<void> => {
      for (const pod of await cluster.objects()) {
        const { state, lastState, restartCount } = containerOf(pod) ?? {};
        const key = [cluster.region, pod.metadata.name, pod.metadata.creationTimestamp, restartCount].join(
          " ",
        );
        if (!state || (state.waiting && !lastState?.terminated) || read.has(key)) continue;
        read.add(key);
        merger.add(
          entriesOf(
            cluster.logs(pod.metadata.name, follow !== undefined, ended.signal),
            pod.metadata.name,
            matches,
          ),
        );
      }
    };
    const clusters = await this.inEach((cluster) => addPods(cluster).then(() => cluster));
    // Pods come and go while their logs are followed. A look that fails is made up for by the next.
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
    project: Project,
    outline: Outline,
    signal: AbortSignal,
  ): Promise<{ built: Built; clusters: Cluster[] }> {
    const { progress, note } = this.reporter;
    const { target, document } = this.app;
    progress("Packing the app");
    const release = await makeRelease(project, {
      target,
      outline,
      dir: path.join(dir, CONTEXT_ARTIFACT),
      note,
    });
    const config = readKubeConfig(document, release);
    const image = imageOf(release.artifact, config);
    const clusters = await clustersOf(this.app.app, this.destination);
    await Promise.all(clusters.map((cluster) => cluster.objects()));
    const builder = await findBuilder(config.builder);
    writeDockerfile(dir, image);
    progress(`Building ${image.name} with ${builder}`);
    await runTool(builder, buildArguments(dir, image, config), { purpose: "build the image", signal });
    if (config.repo) {
      progress(`Pushing it to ${config.repo}`);
      await runTool(builder, ["push", image.name], { purpose: "push the image", signal });
    } else
      note(
        `[${target}] has no repo, so the image is not pushed. The cluster must share this machine's images.`,
      );
    return { built: { release, config, image: image.name }, clusters };
  }

  private async withAddresses(cluster: Cluster, signal: AbortSignal): Promise<KubeObject[]> {
    const giveUpAt = performance.now() + ADDRESS_MS;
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

  /** One region that cannot be reached does not keep a command from the others. */
  private async inEach<T>(work: (cluster: Cluster) => Promise<T>): Promise<T[]> {
    const outcomes = await Promise.allSettled((await clustersOf(this.app.app, this.destination)).map(work));
    return outcomes.flatMap((outcome) => {
      if (outcome.status === "fulfilled") return [outcome.value];
      if (outcomes.length === 1 || !(outcome.reason instanceof UserError)) throw outcome.reason;
      this.reporter.incomplete(outcome.reason.message);
      return [];
    });
  }
}

/** A line that a pod's supervisor printed, or else one that Node did. */
function entryOf(line: string, pod: string): LogEntry {
  try {
    const entry = JSON.parse(line);
    if (typeof entry.level === "number" && typeof entry.time === "number") return { ...entry, host: pod };
  } catch {
    // Plain text.
  }
  return parseLogLine(line, pod, "stderr");
}

async function* entriesOf(
  { child, ended }: RunningTool,
  pod: string,
  matches: LogFilter,
): AsyncGenerator<LogEntry[]> {
  ended.catch(() => {});
  let rest = "";
  for await (const chunk of child.stdout.setEncoding("utf8")) {
    const lines = (rest + chunk).split("\n");
    rest = lines.pop() as string;
    yield lines.flatMap((line) => (line === "" ? [] : entryOf(line, pod))).filter(matches);
  }
  await ended;
}
