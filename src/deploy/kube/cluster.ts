// One app in one namespace of one cluster. Every kubectl command is here.
import { UserError } from "../../component/user-error.js";
import { type RunningTool, runTool, startTool, ToolError } from "../tool.js";
import type { Destination } from "./kube-config.js";
import { LABELS, label } from "./names.js";
import { CONTAINER, type KubeObject } from "./objects.js";

const COMMAND_MS = 120_000;
/** Pods end within their grace period. This is for one on a node that is lost. */
const DELETE_TIMEOUT = "--timeout=30m";

const WORKLOADS = "deployments.apps,statefulsets.apps";
const ENTRANCES = "services,ingresses.networking.k8s.io";
const OTHERS = [
  ENTRANCES,
  "horizontalpodautoscalers.autoscaling",
  "poddisruptionbudgets.policy",
  "networkpolicies.networking.k8s.io",
  "secrets",
].join(",");

export class Cluster {
  private readonly flags: string[];
  private readonly selector: string;
  private readonly lockName: string;

  /** `region` is its name under `gke`. */
  constructor(
    readonly app: string,
    { context, namespace }: Pick<Destination, "context" | "namespace">,
    readonly region?: string,
  ) {
    this.flags = [
      ...(context ? [`--context=${context}`] : []),
      ...(namespace ? [`--namespace=${namespace}`] : []),
    ];
    this.selector = `--selector=${LABELS.app}=${label([app])}`;
    this.lockName = label([app], "deploying");
  }

  /** The app's workloads, pods, Services and Ingresses. */
  objects(): Promise<KubeObject[]> {
    return this.list("the app's objects", `${WORKLOADS},pods,${ENTRANCES}`, this.selector);
  }

  /** The namespace's Services and Ingresses that are not the app's. */
  foreignEntrances(): Promise<KubeObject[]> {
    return this.list("the namespace's Services", ENTRANCES, `--selector=${LABELS.app}!=${label([this.app])}`);
  }

  async apply(what: string, items: readonly KubeObject[]): Promise<void> {
    if (items.length === 0) return;
    // Applied by the client, a Secret would be copied into an annotation.
    const args = ["apply", "--server-side", "--force-conflicts", "--field-manager=weaver-ts", "--filename=-"];
    await this.run(`apply ${what}`, args, items.map((item) => JSON.stringify(item)).join("\n"));
  }

  /** Deletes the objects that `also` selects, or all but the volumes, and waits until their pods have ended. */
  async remove(what: string, also?: string, force = false): Promise<void> {
    const selector = also ? `${this.selector},${also}` : this.selector;
    const remove = (kinds: string, ...flags: string[]): Promise<string> =>
      runTool("kubectl", [...this.flags, "delete", kinds, selector, DELETE_TIMEOUT, ...flags], {
        purpose: `remove ${what}`,
      });
    await remove(WORKLOADS, `--cascade=${force ? "background" : "foreground"}`);
    if (force) await remove("pods", "--now");
    // Only now: until they have ended, pods need their keys and network policies.
    await remove(OTHERS);
  }

  /** Ends a release's singletons, so that their StatefulSets start them afresh. */
  async restartSingletons(release: string): Promise<void> {
    const selector = `${this.selector},${LABELS.release}=${release},${LABELS.stable}=true`;
    await this.run("stop the new singletons", ["delete", "pods", selector, "--wait=false"]);
  }

  /** Keeps other deploys of the app out, each of which would remove the other's release. */
  async whileLocked<T>(work: () => Promise<T>): Promise<T> {
    const since = `--from-literal=since=${new Date().toISOString()}`;
    await this.run("begin the deploy", ["create", "configmap", this.lockName, since]).catch((error) => {
      if (!(error instanceof ToolError) || !/already exists/.test(error.stderr)) throw error;
      throw new UserError(
        `Another deploy of ${this.app} is under way. If it was killed, run: kubectl ${[...this.flags, "delete configmap", this.lockName].join(" ")}`,
      );
    });
    // If the cluster cannot be reached now, the next deploy says how to unlock it.
    return work().finally(() => this.unlock().catch(() => {}));
  }

  async unlock(): Promise<void> {
    await this.run("end the deploy", ["delete", "configmap", this.lockName, "--ignore-not-found"]);
  }

  logs(pod: string, follow: boolean, signal: AbortSignal): RunningTool {
    const args = [...this.flags, "logs", pod, `--container=${CONTAINER}`, ...(follow ? ["--follow"] : [])];
    return startTool("kubectl", args, { purpose: `read the log of ${pod}`, signal });
  }

  private async list(what: string, kinds: string, selector: string): Promise<KubeObject[]> {
    return JSON.parse(await this.run(`read ${what}`, ["get", kinds, selector, "--output=json"])).items;
  }

  private run(purpose: string, args: string[], input?: string): Promise<string> {
    const where = this.region ? ` in ${this.region}` : "";
    return runTool("kubectl", [...this.flags, ...args], {
      purpose: purpose + where,
      input,
      timeoutMs: COMMAND_MS,
    });
  }
}

/** The one cluster of `kube`, or a cluster for each region of `gke`. */
export async function clustersOf(app: string, destination: Destination): Promise<Cluster[]> {
  const { regions, project, namespace } = destination;
  if (regions.length === 0) return [new Cluster(app, destination)];
  const listing = await runTool("kubectl", ["config", "get-contexts", "--output=name"], {
    purpose: "list the contexts",
    timeoutMs: COMMAND_MS,
  });
  const contexts = listing.split(/\r?\n/).filter((line) => line !== "");
  return regions.map((value) => {
    const region = value.string();
    // gcloud names a context gke_<project>_<region or zone>_<cluster>.
    const inRegion = contexts.filter((context) => {
      const [prefix, itsProject, location = ""] = context.split("_");
      return (
        prefix === "gke" &&
        (project ?? itsProject) === itsProject &&
        [location, location.replace(/-[a-z]$/, "")].includes(region)
      );
    });
    const [context, second] = contexts.includes(region) ? [region] : inRegion;
    if (second)
      value.fail(
        `several kubectl contexts are in ${region}: ${inRegion.join(", ")}. Write one of them in place of the region.`,
      );
    if (!context) {
      value.fail(
        `no kubectl context is in ${region}. Add one: gcloud container clusters get-credentials CLUSTER --location ${region}`,
      );
    }
    return new Cluster(app, { context, namespace }, region);
  });
}
