// The interfaces of a deploy target. The command line uses every target through these interfaces only.

import type { ConfigValue } from "../config/config-value.js";
import type { TargetSchema } from "../config/target-schema.js";
import { replicasOf } from "../control/replicas-of.js";
import type { DeploymentStatus } from "../control/status.js";
import type { AppSources } from "../generate/job.js";
import type { InspectOptions } from "../replica/plan.js";
import type { LogEntry } from "../telemetry/logs/log-entry.js";
import type { ReadOptions } from "../telemetry/logs/log-reader.js";

/** A place where apps run. To add a target, give it a folder here and a line in built-in.ts. */
export interface DeployTarget extends TargetSchema {
  /** Flags for `weaver deploy --help` to show after `--target NAME`. */
  readonly exampleFlags?: string;
  /** `--app NAME` is enough to find a running app, with no config file. */
  readonly findsAppByName?: boolean;
  /** How to delete what an app has stored there, if `weaver purge` cannot. */
  readonly purgeAdvice?: string;
  /**
   * Every command and `start` load every DeployTarget, so `open` should import the target's implementation
   * lazily.
   */
  open(app: TargetApp, reporter: Reporter): Promise<TargetClient>;
  /** For `--dry-run --out DIR`: writes the files that a pipeline deploys, and returns what to tell the user. */
  export?(dir: string, app: TargetApp, sources: AppSources, reporter: Reporter): Promise<string>;
}

/** One app on one target. */
export interface TargetClient {
  /** Starts the app or rolls out a new version, and resolves once only that version serves. */
  deploy(request: DeployRequest): Promise<DeployResult[]>;
  status(): Promise<TargetStatus[]>;
  /** Resolves to the deployments that were running. */
  stop(force: boolean): Promise<Pick<TargetStatus, "app" | "target">[]>;
  /** The stored entries in time order and then, until `follow` aborts, new entries. */
  logs(request: LogRequest): AsyncIterable<LogEntry[]>;
}

/** An app's name and config. The app's code need not exist any more. */
export interface TargetApp {
  readonly app: string;
  readonly target: string;
  readonly document: ConfigValue;
  /** The config file's folder. */
  readonly root: string;
}

export interface DeployRequest extends AppSources {
  /**
   * Aborts when the user cancels a deploy to a remote target. A local deploy is cancelled when this process
   * ends.
   */
  readonly signal: AbortSignal;
  /** The app has to outlive the command. On a remote target it always does. */
  readonly detach: boolean;
  /** If the app is running, start a second copy in place of a rollout. Set only for a local target. */
  readonly beside: boolean;
  /** Set only for a local target. */
  readonly inspect?: InspectOptions | undefined;
  /** Called if the app will run under this process, which then has to stop it. */
  onSupervising(app: { stop(force?: boolean, signal?: "SIGINT"): Promise<void> }): void;
}

/** Where an app runs after a deploy, in words for the user. */
export interface DeployResult {
  /** Follows "NAME is running", as in "in 4 processes". */
  readonly location: string;
  readonly addresses: readonly ServedAddress[];
}

export interface ServedAddress {
  /** Undefined for the gRPC address. */
  readonly listener: string | undefined;
  /** As `host:port`. */
  readonly address: string;
  /** Who can reach the address, if access is limited, as in "only inside the cluster". */
  readonly reach?: string | undefined;
}

/** What `weaver status --json` prints for a deployment. */
export interface TargetStatus extends Omit<DeploymentStatus, "pid" | "root"> {
  /** On a remote target: when the replicas' certificates expire. Each deploy issues new certificates. */
  readonly certificatesExpireAt?: string | null;
  /** Set if the target has a deployment in each of several regions. */
  readonly region?: string;
  /** Set if each host has addresses of its own. */
  readonly hosts?: HostStatus[];
}

export interface HostStatus extends Pick<DeploymentStatus, "version" | "grpc" | "metrics" | "listeners"> {
  readonly name: string;
  readonly state: DeploymentStatus["state"] | "stopped" | "unreachable";
}

/** How a target reports its progress, and problems that do not stop it. */
export interface Reporter {
  progress(text: string): void;
  note(text: string): void;
  /** A part of the app could not be reached, so what the command prints is incomplete. */
  incomplete(problem: string): void;
  log(entry: LogEntry): void;
}

export interface LogRequest extends ReadOptions {
  readonly query: string | undefined;
}

/** The listeners' addresses in a status, and then the gRPC address. */
export function addressesOf(
  { listeners, grpc }: Pick<DeploymentStatus, "listeners" | "grpc">,
  reachOf?: (address: string) => string | undefined,
): ServedAddress[] {
  const all: [string | undefined, string][] = Object.entries(listeners);
  if (grpc) all.push([undefined, grpc]);
  return all.map(([listener, address]) => ({ listener, address, reach: reachOf?.(address) }));
}

/** The result of a deploy on this machine. */
export function localResult(status: DeploymentStatus): DeployResult {
  const count = replicasOf(status).length;
  return {
    location: `in ${count === 1 ? "one process" : `${count} processes`}`,
    addresses: addressesOf(status),
  };
}
