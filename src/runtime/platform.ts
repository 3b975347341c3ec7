// Time and chance, as the call path sees them. The simulator supplies its own.

export interface Timer {
  cancel(): void;
  /** Whether the timer keeps the process alive. It does at first. */
  keepAlive(on: boolean): void;
}

export interface Clock {
  /** In epoch milliseconds. */
  now(): number;
  after(delayMs: number, fn: () => void): Timer;
}

export interface Random {
  /** A number from 0 up to, but not including, 1. */
  next(): number;
}

export const systemClock: Clock = {
  now: () => Date.now(),
  after(delayMs, fn) {
    const timeout = setTimeout(fn, delayMs);
    return { cancel: () => clearTimeout(timeout), keepAlive: (on) => (on ? timeout.ref() : timeout.unref()) };
  },
};

export const systemRandom: Random = { next: () => Math.random() };

/** Waits for `promise`, but no longer than `limitMs`. Returns whether it fulfilled in time. */
export function within(clock: Clock, limitMs: number, promise: Promise<unknown>): Promise<boolean> {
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
