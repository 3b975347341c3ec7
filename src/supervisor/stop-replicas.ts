// Stops a version's replicas in three steps: connections drain, each component stops after its callers
// on any machine have stopped, and the processes exit. A process that exceeds a step's timeout is
// killed.

import type { StopSignal } from "../replica/replica-protocol.js";
import { type CallGraph, callersOf, startOrder } from "../runtime/call-graph.js";
import type { StopReason } from "../runtime/drain.js";
import { fulfillsWithin, systemClock } from "../runtime/platform.js";
import type { ReplicaProcess } from "./replica-process.js";
import type { ReplicaSlot } from "./replica-slot.js";

/** A replica that has not answered after this long is taken to be blocked, or paused in a debugger. */
const BLOCKED_MS = 1000;

/**
 * `stopAfterCallers` is called once a component's callers under this supervisor have stopped. It must
 * call `stop`, and may first wait for callers elsewhere.
 */
export async function stopReplicas(
  version: { readonly slots: readonly ReplicaSlot[]; readonly graph: CallGraph },
  reason: StopReason,
  signal: StopSignal | undefined,
  stopAfterCallers: (component: string, stop: () => Promise<unknown>) => Promise<unknown>,
): Promise<void> {
  const { slots } = version;
  const runStep = (
    chosen: readonly ReplicaSlot[],
    run: (process: ReplicaProcess) => Promise<void>,
  ): Promise<unknown> =>
    Promise.all(
      chosen.map(async ({ loaded, process, stopStepLimitMs }) => {
        if (loaded && process && !(await process.finishesWithin(stopStepLimitMs, run(process))))
          process.kill();
      }),
    );
  for (const slot of slots) slot.markStopping();
  for (const { process } of slots) if (process?.inspector) void resumeIfPaused(process);
  if (reason === "handover") for (const slot of slots) if (!slot.isReady) void killIfBlocked(slot);
  await runStep(slots, (process) => process.callBestEffort("drain", reason));
  // Read the graph only after the drain, because the first replica may have loaded the app in the meantime.
  const { graph } = version;
  const stopped = new Map<string, Promise<unknown>>();
  for (const name of startOrder(graph).reverse()) {
    const callers = callersOf(graph, name).map((caller) => stopped.get(caller));
    const hostingSlots = slots.filter(({ group }) => group.components.includes(name));
    const stop = (): Promise<unknown> =>
      runStep(hostingSlots, (process) => process.callBestEffort("stopComponent", name));
    stopped.set(
      name,
      Promise.all(callers).then(() => stopAfterCallers(name, stop)),
    );
  }
  await Promise.all(stopped.values());
  await Promise.all(slots.map((slot) => slot.exit(signal)));
}

async function isBlocked(process: ReplicaProcess): Promise<boolean> {
  return !(await fulfillsWithin(systemClock, BLOCKED_MS, process.callBestEffort("ping")));
}

/** A replica that is still starting must not hold up a handover. */
async function killIfBlocked({ process }: ReplicaSlot): Promise<void> {
  if (process && !process.inspector && (await isBlocked(process))) process.kill();
}

/** A process that is running keeps its debugger, so that breakpoints in `onStop` hold. */
async function resumeIfPaused(process: ReplicaProcess): Promise<void> {
  if (await isBlocked(process)) process.inspector?.close();
}
