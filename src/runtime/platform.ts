// The clock and the random numbers that the call path uses. The simulator supplies its own implementations.
import { monotonicMs, setMonotonicTimeout } from "../component/monotonic-clock.js";

export interface Timer {
  cancel(): void;
  /** Sets whether the timer keeps the process alive. A new timer does. */
  keepAlive(on: boolean): void;
}

export interface Clock {
  /** Monotonic, in whole milliseconds from an arbitrary origin. */
  now(): number;
  after(delayMs: number, fn: () => void): Timer;
}

export interface Random {
  /** A number from 0 up to, but not including, 1. */
  next(): number;
}

export const systemClock: Clock = {
  now: monotonicMs,
  after(delayMs, fn) {
    const timeout = setMonotonicTimeout(fn, delayMs);
    return { cancel: () => clearTimeout(timeout), keepAlive: (on) => (on ? timeout.ref() : timeout.unref()) };
  },
};

export const systemRandom: Random = { next: () => Math.random() };

/** Waits for `promise`, but no longer than `limitMs`. Returns whether it fulfilled in time. */
export function fulfillsWithin(clock: Clock, limitMs: number, promise: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const timer = clock.after(limitMs, () => resolve(false));
    promise.then(
      () => {
        timer.cancel();
        resolve(true);
      },
      (error) => {
        timer.cancel();
        reject(error);
      },
    );
  });
}
