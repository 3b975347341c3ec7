// The messages between a supervisor and its replicas, on Node's IPC channel. The supervisor calls a
// replica's operations, and the replica also reports events.

import type { Identity } from "../grpc/identity.js";
import type { StopReason } from "../runtime/drain.js";
import type { Routes } from "../runtime/runtime.js";
import type { ProfileRequest } from "../telemetry/profiler.js";
import type { TelemetryReport } from "../telemetry/report.js";
import type { CallOutcome, JsonCall, MethodForm } from "./json-call.js";
import type { Plan } from "./plan.js";
import type { LinkAddress } from "./replica-link.js";
import type { Wiring } from "./wiring.js";

export const STOP_SIGNALS = ["SIGTERM", "SIGINT"] as const;
export type StopSignal = (typeof STOP_SIGNALS)[number];

/** What one replica is to run. */
export interface Assignment {
  readonly plan: Omit<Plan, "code" | "identities">;
  readonly codeDir: string;
  /** Such as `bank.Store/0`. */
  readonly name: string;
  readonly hosted: readonly string[];
  /** How many replicas of the version share this machine's memory. */
  readonly replicasOnMachine: number;
  /**
   * The address at which the replica accepts calls from other replicas. Undefined if it is the only
   * replica.
   */
  readonly linkAt: LinkAddress | undefined;
  /** The identity of the replica's group, if mutual TLS is on. */
  readonly identity: Identity | undefined;
  readonly home: string;
  readonly runDir: string;
}

/** A replica's reply once it has loaded the app's code. */
export interface LoadResult {
  /** The address at which other replicas call this replica. */
  readonly address: string | undefined;
  readonly wiring: Wiring;
}

export interface ReplicaOperations {
  /** Opens Node's inspector on a free port. Node prints the URL on stderr. */
  openInspector(breaksAtStart: boolean): Promise<void>;
  load(assignment: Assignment): Promise<LoadResult>;
  migrate(component: string): Promise<void>;
  /** Starts the `onActive` work, as soon as every hosted component is ready. */
  activate(): void;
  /** Resolves once every hosted component is ready. */
  start(addresses: Record<string, string>): Promise<void>;
  setRoutes(routes: Routes): void;
  /** A periodic health check passes the time at which it was sent, from `machineMs`. */
  ping(sentMs?: number): void;
  /** Accepts the socket that is sent with the message. Returns whether there is room for another. */
  accept(listener: string): boolean;
  /** Resolves once the replica has enough free file descriptors for another socket. */
  waitForRoom(): Promise<void>;
  /** Resolves once the replica could drain quickly. It goes on serving. */
  prepareHandover(): Promise<void>;
  cancelHandover(): void;
  drain(reason: StopReason): Promise<void>;
  stopComponent(name: string): Promise<void>;
  /** Stops what still runs, then runs the app's handlers of `signal`, and ends the process. */
  exit(signal: StopSignal): Promise<void>;
  /** Resolves once all the replica's output has been written to the pipes to its supervisor. */
  flushOutput(): Promise<void>;
  /** Reports the replica's metrics now. */
  collect(): Promise<void>;
  profile(request: ProfileRequest): Promise<string>;
  methods(): Promise<MethodForm[]>;
  call(call: JsonCall): Promise<CallOutcome>;
}

export type ReplicaOperation = keyof ReplicaOperations;

/** Node emits a message whose `cmd` starts with "NODE_" as "internalMessage", and not as "message". */
export const SUPERVISOR_COMMAND = "NODE_WEAVER";

export interface ToReplica {
  readonly cmd: typeof SUPERVISOR_COMMAND;
  readonly weaver: ReplicaOperation;
  readonly id: number;
  readonly argument: unknown;
}

/** The `weaver` key distinguishes these messages from any that a preloaded script sends. */
export type FromReplica =
  | { readonly weaver: "listening" }
  | { readonly weaver: "exiting" }
  | { readonly weaver: "signalled"; readonly signal: StopSignal }
  | { readonly weaver: "reply"; readonly id: number; readonly result?: unknown; readonly problem?: string }
  | { readonly weaver: "ready"; readonly component: string }
  | { readonly weaver: "report"; readonly report: TelemetryReport }
  | { readonly weaver: "crashed"; readonly problem: string };

/** A monotonic clock that all processes on a machine share. */
export function machineMs(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
