// A supervisor's handle on one replica's process.
import { type ChildProcess, spawn } from "node:child_process";
import type { Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { UserError } from "../component/user-error.js";
import type { Environment } from "../config/config-value.js";
import type { Plan } from "../replica/plan.js";
import {
  type FromReplica,
  type ReplicaOperation,
  type ReplicaOperations,
  type StopSignal,
  SUPERVISOR_COMMAND,
} from "../replica/replica-protocol.js";
import { fulfillsWithin, systemClock } from "../runtime/platform.js";
import { type LogEntry, parseLogLine } from "../telemetry/logs/log-entry.js";
import { LOG_FD, parseReplicaLine } from "../telemetry/logs/replica-output.js";
import type { TelemetryReport } from "../telemetry/report.js";
import type { InspectorTarget } from "./inspector-port.js";
import { LineBacklog, readLines } from "./lines.js";
import { PendingRequests } from "./pending-requests.js";

/**
 * How long to wait for the pipes to close after an exit. A descendant that left the process group may
 * hold them open.
 */
const PIPE_CLOSE_TIMEOUT_MS = 500;
/** How long a replica gets to flush its stdout and stderr. */
const FLUSH_TIMEOUT_MS = 2000;
/**
 * V8 runs no full garbage collection below this heap size in MiB, or below half of the heap limit if
 * that is smaller. New buffers count towards the size, so without this flag a small heap gets a full
 * collection every few large messages.
 */
export const HEAP_FLOOR = "--initial-old-space-size=64";

/** The error for a socket that was sent to a live replica and did not arrive. */
export const SOCKET_LOST = new Error("the socket was lost");

/** Unlike a flag, NODE_OPTIONS also reaches workers that get their own `execArgv`, as pino's do. */
function withPreload(env: Environment, script: string): Environment {
  return { ...env, NODE_OPTIONS: `--require=${JSON.stringify(script)} ${env.NODE_OPTIONS ?? ""}`.trim() };
}

interface ProcessEvents {
  log(entry: LogEntry): void;
  ready(component: string): void;
}

export class ReplicaProcess {
  readonly child: ChildProcess;
  /** Resolves to the exit reason, once the process has exited and all its output has been read. */
  readonly exited: Promise<string>;
  /** Receives the metrics and spans that the replica reports. */
  onReport: ((report: TelemetryReport) => void) | undefined;
  /** Called when the process gets a signal that the app has a handler for. */
  onSignal: ((signal: StopSignal) => void) | undefined;
  /** How many requests have been sent to the process. */
  requestCount = 0;
  private readonly requests = new PendingRequests();
  private readonly backlog = new LineBacklog((line) => this.handleLogLine(line));
  /** The sends that wait for the replica to listen. Undefined once it listens. */
  private unsent: (() => void)[] | undefined = [];
  private exitReason: string | undefined;

  constructor(
    readonly name: string,
    { node, replicaMain, root, preload }: Plan,
    env: Environment,
    private readonly events: ProcessEvents,
    nodeOptions: readonly string[] = [],
    /** Set if the process is debugged. */
    readonly inspector?: InspectorTarget,
  ) {
    // An editor's terminal may use NODE_OPTIONS to keep the inspector's URL off stderr.
    const inspectorOptions = inspector ? ["--inspect-publish-uid=stderr,http"] : [];
    // The replica gets its own process group, so Ctrl-C does not reach it, and killing the group also
    // kills its children.
    this.child = spawn(node, [HEAP_FLOOR, ...inspectorOptions, ...nodeOptions, replicaMain, name], {
      cwd: root,
      env: preload ? withPreload(env, preload) : env,
      detached: true,
      stdio: ["ignore", "pipe", "pipe", "ipc", "pipe"],
    });
    for (const stream of ["stdout", "stderr"] as const) {
      const pipe = this.child[stream];
      if (pipe) readLines(pipe, (line) => this.handleOutputLine(line, stream));
    }
    const logSocket = this.child.stdio?.[LOG_FD] as Socket | undefined;
    if (logSocket) readLines(logSocket, (line) => this.backlog.add(line));
    this.child.on("message", (message: FromReplica) => this.receive(message));
    this.exited = this.waitForExit();
  }

  /**
   * Runs an operation in the replica. Rejects with a UserError if the operation fails or the replica
   * exits first.
   */
  call<K extends ReplicaOperation>(
    operation: K,
    argument?: Parameters<ReplicaOperations[K]>[0],
    socket?: Socket,
  ): Promise<Awaited<ReturnType<ReplicaOperations[K]>>> {
    this.requestCount++;
    return this.requests.request(operation, (id) => {
      const message = { cmd: SUPERVISOR_COMMAND, weaver: operation, id, argument };
      // Ignore a failure to send: the request is rejected when the process exits.
      const send = (): void => void this.child.send?.(message, socket, { keepOpen: true }, () => {});
      if (this.unsent) this.unsent.push(send);
      else send();
    });
  }

  /** Like `call`, but ignores a failure. */
  async callBestEffort<K extends ReplicaOperation>(
    operation: K,
    argument?: Parameters<ReplicaOperations[K]>[0],
  ): Promise<void> {
    await this.call(operation, argument).catch(() => {});
  }

  /** Like `fulfillsWithin`, but waits again if a debugger may have paused the process in that time. */
  async finishesWithin(limitMs: number, work: Promise<unknown>): Promise<boolean> {
    do if (await fulfillsWithin(systemClock, limitMs, work)) return true;
    while (this.inspector?.mayHavePaused(limitMs));
    return false;
  }

  /** Resolves once all that the replica has printed so far has been read, unless the replica is blocked. */
  async flushOutput(): Promise<void> {
    await fulfillsWithin(systemClock, FLUSH_TIMEOUT_MS, this.callBestEffort("flushOutput"));
    // The output is in the pipes now. Wait two event loop turns to read it: the first only finishes the
    // current I/O poll, and the second comes after a complete poll.
    await setImmediate();
    await setImmediate();
    this.backlog.handle();
  }

  /** Sets the reason that `exited` resolves to, unless a reason is already set. */
  setExitReason(exitReason: string | undefined): void {
    this.exitReason ??= exitReason;
  }

  kill(exitReason?: string): void {
    this.setExitReason(exitReason);
    if (this.child.exitCode === null && this.child.signalCode === null) this.killGroup();
  }

  private killGroup(): void {
    try {
      if (this.child.pid) process.kill(-this.child.pid, "SIGKILL");
    } catch {
      this.child.kill("SIGKILL");
    }
  }

  private async waitForExit(): Promise<string> {
    const { child, name } = this;
    const exitStatus = await new Promise<string>((resolve) => {
      child.on(
        "error",
        (error) => child.pid === undefined && resolve(`could not be started: ${error.message}`),
      );
      child.once("exit", (code, signal) => {
        // Killing the group after the exit is safe. The id of a process group is not reused while the
        // group has members, and an empty group is not found.
        this.killGroup();
        const finish = (): void => resolve(signal ? `was killed by ${signal}` : `exited with code ${code}`);
        const timer = setTimeout(finish, PIPE_CLOSE_TIMEOUT_MS);
        child.once("close", () => {
          clearTimeout(timer);
          finish();
        });
      });
    });
    this.inspector?.close();
    for (const pipe of child.stdio ?? []) pipe?.destroy();
    this.backlog.handle();
    const reason = this.exitReason ?? `${name} ${exitStatus}`;
    this.requests.close(new UserError(reason));
    return reason;
  }

  private handleLogLine(line: string): void {
    const entry = parseReplicaLine(line, this.name);
    if (entry) this.events.log(entry);
  }

  private handleOutputLine(line: string, stream: "stdout" | "stderr"): void {
    this.backlog.handle();
    if (stream === "stderr" && this.inspector?.readLine(line)) return;
    if (stream === "stderr" && /^FATAL ERROR: .*(out of memory|Allocation failed)/.test(line)) {
      this.exitReason ??= `${this.name} ran out of memory`;
    }
    if (line.trim() !== "") this.events.log(parseLogLine(line, this.name, stream));
  }

  private receive(message: FromReplica): void {
    if (message?.weaver === "ready") this.events.ready(message.component);
    else if (message?.weaver === "listening") this.sendUnsent();
    else if (message?.weaver === "exiting") this.inspector?.close();
    else if (message?.weaver === "signalled") this.onSignal?.(message.signal);
    else if (message?.weaver === "report") this.onReport?.(message.report);
    else if (message?.weaver === "crashed") this.recordCrash(message.problem);
    else if (message?.weaver === "reply" && this.requests.settle(message) === "ping")
      this.failLostSockets(message.id);
  }

  private sendUnsent(): void {
    for (const send of this.unsent ?? []) send();
    this.unsent = undefined;
  }

  /**
   * Node silently drops a message with a socket if the replica has no free file descriptor. A replica
   * replies to "accept" immediately and in order, so an "accept" that is still pending when a later
   * ping has its reply never arrived.
   */
  private failLostSockets(pingId: number): void {
    this.requests.reject(SOCKET_LOST, (id, operation) => id < pingId && operation === "accept");
  }

  /**
   * Records an uncaught error as the exit reason. The user's `uncaughtException` handler may keep the
   * process alive, so the reason is cleared if the process still answers a ping.
   */
  private recordCrash(problem: string): void {
    const crashReason = `${this.name} crashed: ${problem}`;
    this.exitReason ??= crashReason;
    void this.call("ping").then(
      () => {
        if (this.exitReason === crashReason) this.exitReason = undefined;
      },
      () => {},
    );
  }
}
