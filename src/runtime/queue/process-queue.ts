import { AsyncResource } from "node:async_hooks";
import { performance } from "node:perf_hooks";
import timers from "node:timers";
import { pausedMs } from "../../component/monotonic-clock.js";
import { systemClock } from "../platform.js";
import { WorkQueue } from "./work-queue.js";

// Taken now, because an app's tests may install fake timers, which would stop the queue.
const { setImmediate, setTimeout, clearTimeout } = timers;
const { queueMicrotask } = globalThis;
const realNow = performance.now.bind(performance);
const { nodeTiming } = performance;
/** Queued work must not inherit the AsyncLocalStorage values of whatever code scheduled its slice. */
const neutralContext = new AsyncResource("weaver.WorkQueue");

/** The queue for this process's real event loop. */
export const processQueue = new WorkQueue(() => systemClock.now(), {
  after(delayMs, fn) {
    const timeout = setTimeout(fn, delayMs);
    return { cancel: () => clearTimeout(timeout) };
  },
  afterIo: (fn) => void neutralContext.runInAsyncScope(setImmediate, undefined, fn),
  inMicrotask: (fn) => neutralContext.runInAsyncScope(queueMicrotask, undefined, fn),
  busyMs: () => realNow() - nodeTiming.idleTime - pausedMs(),
});
