// Deadlines are kept on a monotonic clock, because the wall clock can be stepped in either direction.

/** Makes this clock tick together with `Date.now`. It does not change the simulator's whole milliseconds. */
const PHASE_MS = performance.timeOrigin % 1;
let epochOffsetMs = Math.floor(performance.timeOrigin);

const HEARTBEAT_MS = 20;
/** Under a debugger, a process that has not run for this long counts as having been paused. */
const MIN_PAUSE_MS = 200;
/** Set under a debugger. */
let pauses: { lastRanAt: number; totalMs: number } | undefined;

/** In whole milliseconds, from an arbitrary origin. */
export function monotonicMs(): number {
  const now = performance.now();
  if (!pauses) return Math.floor(now + PHASE_MS);
  if (now - pauses.lastRanAt > MIN_PAUSE_MS) pauses.totalMs += now - pauses.lastRanAt;
  pauses.lastRanAt = now;
  return Math.floor(now + PHASE_MS - pauses.totalMs);
}

/** From now on the clock stands still while the process is paused, so a breakpoint uses up no timeout. */
export function excludePauses(): void {
  pauses = { lastRanAt: performance.now(), totalMs: 0 };
  setInterval(monotonicMs, HEARTBEAT_MS).unref();
}

/** The time for which the clock had stood still when it was last read. */
export function pausedMs(): number {
  return pauses?.totalMs ?? 0;
}

/** Like `setTimeout`, on this clock. */
export function setMonotonicTimeout(fn: () => void, delayMs: number): NodeJS.Timeout {
  if (!pauses) return setTimeout(fn, delayMs);
  const dueAt = monotonicMs() + delayMs;
  const check = (): void => {
    if (monotonicMs() < dueAt) return;
    clearInterval(timer);
    fn();
  };
  const timer = setInterval(check, Math.min(delayMs, HEARTBEAT_MS));
  return timer;
}

/** Converts a time on the monotonic clock to the wall clock as it is set now. */
export function toEpochMs(timeMs: number): number {
  const offsetMs = Date.now() - monotonicMs();
  // The two readings may fall on either side of a tick, and one deadline must always read the same.
  if (Math.abs(offsetMs - epochOffsetMs) > 1) epochOffsetMs = offsetMs;
  return timeMs + epochOffsetMs;
}
