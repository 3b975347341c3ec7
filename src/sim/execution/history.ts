// Records what happens in an execution. Nearly every recording is thrown away, so recording must be
// cheap: nothing is decoded or formatted until `history` is called.
import { stringify } from "fast-check";
import { messageOf } from "../../component/user-error.js";
import type { Program } from "../../runtime/program.js";
import { isError } from "../../schema/values.js";
import { type SimulatedCall, SimulatedMessage } from "../cluster/call.js";
import type { SimulatedProcess } from "../cluster/process.js";
import type { Scheduler } from "./scheduler.js";

/** One thing that happened in a simulated execution. */
export interface HistoryEvent {
  /** Virtual time since the execution began. */
  readonly timeMs: number;
  /**
   * `op` is an operation's start or end. `call` is a message that reaches a callee, and `reply` is a
   * message that reaches a caller. `lost` is a message that was dropped in a partition.
   */
  readonly kind: "op" | "call" | "reply" | "fault" | "lost" | "timer" | "replica" | "log" | "failure";
  /** The number of the operation that led to this event, if any. The first operation is 1. */
  readonly op?: number;
  /**
   * Where the event happened, or a message's sender: `workload`, a replica such as `bank.Bank/0`, or a
   * faked component.
   */
  readonly from: string;
  /** A message's receiver. */
  readonly to?: string;
  /** What happened, in words. */
  readonly text: string;
}

interface DeferredEntry {
  readonly kind: HistoryEvent["kind"];
  readonly atMs: number;
  readonly opNumber: number;
  readonly from: SimulatedProcess;
  readonly to?: SimulatedProcess;
  text(): string;
}

/** Formats a value in a call. It omits protobuf-es's `$typeName`, which the method already implies. */
function describeValue(value: unknown): string {
  return stringify(value).replace(/(?<=\{)"\$typeName":"[\w.]+",?/g, "");
}

export function describeError(thrown: unknown): string {
  return isError(thrown) ? `${thrown.name}: ${messageOf(thrown)}` : stringify(thrown);
}

export function describeCall({ method, request }: SimulatedCall): string {
  const args = method.wire.request.decode(request.payload).map(describeValue);
  if (method.input) args[method.input.index] = "<stream>";
  return `${method.name}(${args.join(", ")})`;
}

export class HistoryRecorder {
  private readonly entries: (SimulatedMessage | DeferredEntry)[] = [];

  constructor(
    private readonly program: Program,
    private readonly scheduler: Scheduler,
  ) {}

  recordDelivery(message: SimulatedMessage): void {
    if (message.frame.kind !== "credit" && message.frame.kind !== "extend") this.entries.push(message);
  }

  record(kind: DeferredEntry["kind"], from: SimulatedProcess, text: () => string, opNumber = 0): void {
    this.entries.push({ kind, atMs: this.scheduler.nowMs, opNumber, from, text });
  }

  /** Records what a fault did to a message. */
  recordFault(message: SimulatedMessage, what: string, kind: DeferredEntry["kind"] = "fault"): void {
    this.entries.push({
      kind,
      atMs: this.scheduler.nowMs,
      opNumber: message.opNumber,
      from: message.from,
      to: message.process,
      text: () => `${what}: ${this.describe(message)}`,
    });
  }

  history(): HistoryEvent[] {
    return this.entries.map((entry) => this.toHistoryEvent(entry));
  }

  /** The index of the first event that differs between two executions, and each execution's event there. */
  difference(other: HistoryRecorder): { index: number; events: (HistoryEvent | undefined)[] } | undefined {
    for (let index = 0; index < Math.max(this.entries.length, other.entries.length); index++) {
      const pair = [this.entries[index], other.entries[index]] as const;
      if (sameMessage(...pair)) continue;
      const events = pair.map((entry) => entry && this.toHistoryEvent(entry));
      if (JSON.stringify(events[0]) !== JSON.stringify(events[1])) return { index, events };
    }
    return undefined;
  }

  private toHistoryEvent(entry: SimulatedMessage | DeferredEntry): HistoryEvent {
    const isMessage = entry instanceof SimulatedMessage;
    const to = isMessage ? entry.process : entry.to;
    return {
      timeMs: entry.atMs,
      kind: isMessage ? (entry.toCallee ? "call" : "reply") : entry.kind,
      ...(entry.opNumber > 0 && { op: entry.opNumber }),
      from: entry.from.name,
      ...(to && { to: to.name }),
      text: isMessage ? this.describe(entry) : entry.text(),
    };
  }

  private describe({ call, frame, toCallee }: SimulatedMessage): string {
    const { method } = call;
    const { name } = method;
    switch (frame.kind) {
      case "call":
        return describeCall(call);
      case "result": {
        const value = method.wire.response.decode(frame.payload);
        return value === undefined ? `${name} returns` : `${name} returns ${describeValue(value)}`;
      }
      case "item":
        return toCallee
          ? `${name} is sent ${describeValue(method.wire.input?.item.decode(frame.payload))}`
          : `${name} yields ${describeValue(method.wire.response.decode(frame.payload))}`;
      case "end":
        return toCallee ? `the stream to ${name} ends` : `${name} ends`;
      case "error": {
        const thrown = describeError(this.program.errors.decode(frame.payload, method.fullName));
        return `${toCallee ? "the stream to " : ""}${name} throws ${thrown}`;
      }
      case "failure":
        return `${name} fails (${frame.reason}): ${frame.detail}`;
      case "cancel":
        return `${name} is cancelled${frame.reason === "deadline" ? " at its deadline" : ""}`;
      case "metadata":
        return `${name} sets the ${frame.part} ${frame.key}`;
      default:
        return `flow control for ${name}`;
    }
  }
}

/** Compares two messages without decoding them. If this returns false, they may still be equal. */
function sameMessage(
  a: SimulatedMessage | DeferredEntry | undefined,
  b: SimulatedMessage | DeferredEntry | undefined,
): boolean {
  if (
    !(a instanceof SimulatedMessage && b instanceof SimulatedMessage) ||
    a.key !== b.key ||
    a.atMs !== b.atMs
  )
    return false;
  if (a.call.method !== b.call.method || a.frame.kind !== b.frame.kind) return false;
  return "payload" in a.frame && "payload" in b.frame && a.frame.payload.equals(b.frame.payload);
}
