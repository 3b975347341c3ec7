// Replaces one release with the next in a cluster: starts it beside the old, hands over the
// singletons, points the listeners' Services at it, and removes the old. Until that last step, a
// failure puts back all that was changed. If this process is killed, the next deploy tidies up.
import { randomBytes } from "node:crypto";
import { setTimeout } from "node:timers/promises";
import { messageOf, UserError } from "../../component/user-error.js";
import { startOrder } from "../../runtime/call-graph.js";
import type { Cluster } from "./cluster.js";
import { type Blueprint, type Manifests, manifestsOf } from "./manifests.js";
import { LABELS } from "./names.js";
import { containerOf, groupNote, isReady, type KubeObject, lastWords, obstacle, podsOf } from "./objects.js";
import { servingWorkloads } from "./status.js";

const POLL_MS = 1000;
/** A pull or a Secret can fail for a moment. One that fails for this long will not mend itself. */
const STUCK_MS = 30_000;
const STUCK = /^(ErrImage|ImagePull|InvalidImageName|CreateContainer)/;

export interface RolloutOptions {
  readonly signal: AbortSignal;
  progress(text: string): void;
}

/** What a workload's pods are waited for to be. */
type Goal = "started" | "ready";

export async function rollOut(
  cluster: Cluster,
  draft: Omit<Blueprint, "id">,
  options: RolloutOptions,
): Promise<void> {
  await cluster.whileLocked(async () => new Rollout(cluster, draft, await cluster.objects(), options).run());
}

class Rollout {
  /** Deploying one version twice makes two releases, each with its own keys. */
  private readonly id: string;
  private readonly manifests: Manifests;
  private readonly old: KubeObject[];
  /** The objects of the old release that have been overwritten, as they were. */
  private readonly overwritten: KubeObject[] = [];
  private said = "";

  constructor(
    private readonly cluster: Cluster,
    private readonly draft: Omit<Blueprint, "id">,
    private readonly before: readonly KubeObject[],
    private readonly options: RolloutOptions,
  ) {
    this.id = `${draft.release.version}-${randomBytes(2).toString("hex")}`;
    this.old = servingWorkloads(before);
    // The new release takes the old one's load at once, so it starts as large as that has grown.
    const replicas = [...draft.config.groups].map(
      ([name, { minReplicas, maxReplicas }]): [string, number] => {
        const now = this.old.find((workload) => groupNote(workload)?.name === name)?.spec?.replicas ?? 0;
        return [name, Math.min(Math.max(now, minReplicas), maxReplicas)];
      },
    );
    this.manifests = manifestsOf({ ...draft, id: this.id, replicas: new Map(replicas) });
  }

  async run(): Promise<void> {
    this.checkVolumes();
    await this.checkEntrances();
    try {
      await this.switchOver();
    } catch (error) {
      const outcome = await this.undo().catch(
        (second) => `It could not be undone either: ${messageOf(second)}`,
      );
      throw error instanceof UserError ? new UserError(`${error.message}\n${outcome}`.trim()) : error;
    }
    if (this.before.length === 0) return;
    this.options.progress("Draining the old version");
    await this.cluster.remove("the old version, though the new one serves", `${LABELS.release}!=${this.id}`);
  }

  private async switchOver(): Promise<void> {
    const { keys, workloads, singletons, entrances } = this.manifests;
    const { graph, groups, rolloutMs } = this.draft.release;
    const held = groups.flatMap((group) => (group.singleton ? group.components : []));
    const waits = (workload: KubeObject): boolean =>
      startOrder(graph, Object.keys(groupNote(workload)?.refs ?? {})).some((name) => held.includes(name));
    await this.cluster.apply("the keys", keys);
    await this.cluster.apply("the new version", workloads);
    await this.waitFor(workloads, (workload) => (waits(workload) ? "started" : "ready"));
    const all = [...workloads, ...singletons];
    if (singletons.length > 0) {
      await this.overwrite("the singletons", singletons);
      await this.waitFor(all, () => "ready");
    }
    await this.overwrite("the listeners' Services", entrances);
    if (this.old.length === 0 || rolloutMs === 0) return;
    this.options.progress(`The new version serves. Watching it for ${rolloutMs / 1000}s`);
    await this.waitFor(all, () => "ready", rolloutMs);
  }

  private async overwrite(what: string, objects: readonly KubeObject[]): Promise<void> {
    for (const { apiVersion, kind, metadata, spec } of this.before) {
      const { name, labels, annotations } = metadata;
      if (!objects.some((one) => one.kind === kind && one.metadata.name === name)) continue;
      this.overwritten.push({ apiVersion, kind, metadata: { name, labels, annotations }, spec });
    }
    await this.cluster.apply(what, objects);
  }

  private async undo(): Promise<string> {
    this.options.progress("Removing the new version");
    await this.cluster.apply("the old version's objects", this.overwritten);
    const handedOver = this.overwritten.some(({ kind }) => kind === "StatefulSet");
    if (handedOver) await this.cluster.restartSingletons(this.id);
    await this.cluster.remove("the new version", `${LABELS.release}=${this.id}`);
    if (handedOver) await this.waitFor(this.old, () => "ready", 0, true);
    const version = this.old[0] && groupNote(this.old[0])?.version;
    if (!version) return "";
    return `Version ${version} ${handedOver ? "was started again, and serves" : "goes on serving"}.`;
  }

  /** Resolves once the workloads among `objects` have reached their goals, and `atLeastMs` has passed. */
  private async waitFor(
    objects: readonly KubeObject[],
    goalOf: (workload: KubeObject) => Goal,
    atLeastMs = 0,
    isUndoing = false,
  ): Promise<void> {
    const { signal, progress } = this.options;
    const { deployTimeoutMs } = this.draft.config;
    const began = performance.now();
    const stuckSince = new Map<string, number>();
    for (;;) {
      if (signal.aborted && !isUndoing) throw new UserError("The deploy was called off.");
      const found = await this.cluster.objects();
      const lacking = objects.filter(groupNote).flatMap((wanted) => {
        const pods = podsOf(wanted, found).filter(({ metadata }) => !metadata.deletionTimestamp);
        if (!isUndoing) for (const pod of pods) checkPod(pod, stuckSince);
        // Its autoscaler may have changed the number since.
        const workload = found.find(
          ({ kind, metadata }) => kind === wanted.kind && metadata.name === wanted.metadata.name,
        );
        return shortfall(workload ?? wanted, pods, goalOf(wanted)) ?? [];
      });
      const elapsedMs = performance.now() - began;
      if (lacking.length === 0 && elapsedMs >= atLeastMs) return;
      const text = lacking.join(", ");
      if (elapsedMs > deployTimeoutMs + atLeastMs) {
        throw new UserError(`After ${deployTimeoutMs / 1000}s (deploy_timeout), these are not up: ${text}.`);
      }
      if (text && text !== this.said) progress(`Waiting for ${text}`);
      this.said = text;
      await setTimeout(POLL_MS);
    }
  }

  /** Applying would take over another's object of the same name, and undoing would then delete it. */
  private async checkEntrances(): Promise<void> {
    const { entrances } = this.manifests;
    if (entrances.length === 0) return;
    for (const { kind, metadata } of await this.cluster.foreignEntrances()) {
      if (!entrances.some((one) => one.kind === kind && one.metadata.name === metadata.name)) continue;
      throw new UserError(
        `The ${kind} ${metadata.name} exists already, and is not ${this.cluster.app}'s. Delete it, or give the listener another name with service under [${this.draft.release.target}.listeners.NAME].`,
      );
    }
  }

  /** A singleton's data is on its StatefulSet's volume, which another StatefulSet would not have. */
  private checkVolumes(): void {
    const sets = (objects: readonly KubeObject[]): [string, string][] =>
      objects.flatMap(
        (one) => groupNote(one)?.singletons.map((name): [string, string] => [name, one.metadata.name]) ?? [],
      );
    const next = new Map(sets(this.manifests.singletons));
    for (const [component, name] of sets(this.before)) {
      const moved = next.get(component);
      if (!moved || moved === name) continue;
      throw new UserError(
        `${component} would move from the StatefulSet ${name} to ${moved}, and leave its data behind. Keep its colocate group as it was. Or run "weaver stop", and copy the volume data-${name}-0 to data-${moved}-0.`,
      );
    }
  }
}

/** Throws if a new pod has failed. */
function checkPod(pod: KubeObject, stuckSince: Map<string, number>): void {
  const { name } = pod.metadata;
  const ended = lastWords(pod);
  if (ended) throw new UserError(`The pod ${name} failed: ${ended}`);
  const problem = obstacle(pod) ?? "";
  if (!STUCK.test(problem)) return;
  if (!stuckSince.has(name)) stuckSince.set(name, performance.now());
  if (performance.now() - (stuckSince.get(name) as number) >= STUCK_MS) {
    throw new UserError(`The pod ${name} cannot start: ${problem}`);
  }
}

/** Says how far a workload is from its goal, if it has not reached it. */
function shortfall(workload: KubeObject, pods: readonly KubeObject[], goal: Goal): string | undefined {
  const wanted = workload.spec?.replicas ?? 1;
  const count = pods.filter((pod) => (goal === "ready" ? isReady(pod) : containerOf(pod)?.started)).length;
  if (count >= wanted) return undefined;
  const why = [workload, ...pods].map(obstacle).find((problem) => problem);
  return `${groupNote(workload)?.name} (${count} of ${wanted} ${goal}${why ? `; ${why}` : ""})`;
}
