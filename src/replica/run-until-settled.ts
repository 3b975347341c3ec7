// Waits for the asynchronous work that functions start, whether or not they return promises.
import { AsyncLocalStorage, createHook } from "node:async_hooks";
import { setTimeout } from "node:timers/promises";

const POLL_MS = 50;
/** A callback that waits for a reply on a connection that was already open cannot be seen. It gets this long. */
const QUIET_MS = 1000;

/**
 * Runs `functions`, and resolves once the promises that they return, and the timers, sockets and child
 * processes that they open, have been finished for QUIET_MS. The wait does not keep the process alive.
 */
export async function runUntilSettled(functions: readonly (() => unknown)[]): Promise<void> {
  const inside = new AsyncLocalStorage<true>();
  const handles = new Map<number, { hasRef?(): boolean }>();
  let running = functions.length;
  let quietMs = 0;
  const hook = createHook({
    init(id, _type, _trigger, resource) {
      if (!inside.getStore()) return;
      quietMs = 0;
      if ("hasRef" in resource) handles.set(id, resource as { hasRef(): boolean });
    },
    destroy: (id) => handles.delete(id),
  }).enable();
  // In a callback of its own, so that what a function throws is an uncaught exception.
  setImmediate(() => {
    for (const run of functions) void Promise.resolve(inside.run(true, run)).finally(() => running--);
  });
  while (quietMs < QUIET_MS) {
    await setTimeout(POLL_MS, undefined, { ref: false });
    const isBusy = running > 0 || [...handles.values()].some((handle) => handle.hasRef?.());
    quietMs = isBusy ? 0 : quietMs + POLL_MS;
  }
  hook.disable();
}
