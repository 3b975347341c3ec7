import { runInScope, type Scope } from "../component/scope.js";
import { runInSdkContext, sdkContexts } from "../telemetry/sdk/context.js";
import { type LazyError, rejectLazily } from "./call-errors.js";

export type StreamStep = IteratorResult<unknown, undefined>;
export const DONE: StreamStep = Object.freeze({ done: true, value: undefined });

type Reader = (step: StreamStep | Promise<never>) => void;

/** Why a stream closed: it reached its end, it threw, or its reader called `return`. */
export type CloseReason = "ended" | "failed" | "cancelled";

export function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof (value as AsyncIterable<unknown> | undefined)?.[Symbol.asyncIterator] === "function";
}

/**
 * Wraps a user's stream. A generator resumes in the context of the code that pulls from it, so this
 * class runs each pull in the scope and the SDK's context that the stream belongs to. Unlike a generator,
 * it can be cancelled or aborted while a pull is pending.
 */
export class ScopedStream implements AsyncIterableIterator<unknown> {
  private source: AsyncIterator<unknown> | undefined;
  private opening: Promise<void> | undefined;
  private readonly readers: Reader[] = [];
  private readonly sdkContext = sdkContexts()?.active();
  private closed = false;
  /** The error of an abort that happened while no reader was waiting. The next read throws it. */
  private pendingAbort: LazyError | undefined;

  /** `open` runs at the first pull. `mapError` changes what the stream throws. */
  constructor(
    private readonly scope: Scope,
    private readonly open: () => AsyncIterable<unknown> | Promise<AsyncIterable<unknown>>,
    private readonly onClose?: (closeReason: CloseReason) => void,
    private readonly mapError: (error: unknown) => unknown = (error) => error,
  ) {}

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Promise<StreamStep> {
    if (this.closed) {
      const { pendingAbort } = this;
      this.pendingAbort = undefined;
      return pendingAbort ? rejectLazily(pendingAbort) : Promise.resolve(DONE);
    }
    return new Promise((resolve) => {
      this.readers.push(resolve);
      this.enter(() => this.pull()).then(
        (step) => {
          if (!this.removeReader(resolve)) return;
          resolve(step.done ? DONE : step);
          if (step.done) this.close("ended");
        },
        (error) => {
          if (!this.removeReader(resolve)) return;
          resolve(Promise.reject(this.mapError(error)));
          this.close("failed");
        },
      );
    });
  }

  /** Cancels the stream. Waits for the producer's `finally`, unless the producer is busy with a pull. */
  async return(): Promise<StreamStep> {
    const busy = this.readers.length > 0;
    this.pendingAbort = undefined;
    if (this.close("cancelled")) {
      const sourceClosed = this.closeSource();
      if (!busy) await sourceClosed;
    }
    return DONE;
  }

  /** Makes the pending or next read throw `error`, and closes the producer. */
  abort(error: LazyError): void {
    if (this.closed) return;
    const [first] = this.readers;
    if (first) first(rejectLazily(error));
    else this.pendingAbort = error;
    this.close("failed");
    void this.closeSource();
  }

  private enter<T>(fn: () => T): T {
    return runInScope(this.scope, () => runInSdkContext(this.sdkContext, fn));
  }

  /** Removes `reader` from the waiting readers. Returns whether it was still waiting. */
  private removeReader(reader: Reader): boolean {
    const index = this.readers.indexOf(reader);
    if (index >= 0) this.readers.splice(index, 1);
    return index >= 0;
  }

  private async pull(): Promise<IteratorResult<unknown>> {
    if (!this.source) {
      this.opening ??= this.start();
      // If `start` opened the stream synchronously, do not await, so that the first call is made in
      // this tick.
      if (!this.source) await this.opening;
    }
    return this.closed ? DONE : await (this.source as AsyncIterator<unknown>).next();
  }

  private async start(): Promise<void> {
    const opened = this.open();
    this.source = (isAsyncIterable(opened) ? opened : await opened)[Symbol.asyncIterator]();
  }

  private close(closeReason: CloseReason): boolean {
    if (this.closed) return false;
    this.closed = true;
    for (const reader of this.readers.splice(0)) reader(DONE);
    this.onClose?.(closeReason);
    return true;
  }

  private async closeSource(): Promise<void> {
    try {
      if (!this.source) await this.opening;
      await this.enter(() => this.source?.return?.());
    } catch {
      // Ignore the error. The reader has stopped reading, and a reader in another process would not get
      // it either.
    }
  }
}
