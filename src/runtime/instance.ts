import type { Declaration, MigrateContext } from "../component/component.js";
import { StatusError } from "../component/errors.js";
import type { Lifetime } from "../component/lifetime.js";
import { currentScope, runInScope, type Scope } from "../component/scope.js";
import { describeThrown, UserError } from "../component/user-error.js";
import type { Limits } from "../config/limits.js";
import { show } from "../schema/value-error.js";
import { abortError, errorForCaller } from "./call-errors.js";
import { Drain, type StopReason } from "./drain.js";
import { type HookRegistration, LifecycleHooks } from "./lifecycle-hooks.js";
import { fulfillsWithin } from "./platform.js";
import { type LoadedComponent, type Method, STALE_MESSAGE } from "./program.js";
import type { RuntimeContext } from "./runtime-context.js";
import { isAsyncIterable, ScopedStream } from "./scoped-stream.js";
import { toResponseMessage } from "./service-messages.js";
import { describeSlowCreate, describeTimeout, isThenable, type StartStep } from "./start-step.js";

type Api = Record<string, (...args: unknown[]) => unknown>;
type FullContext = Parameters<Declaration["create"]>[0];

/** The part of `create`'s context that the process supplies. */
export type ProvidedContext = Omit<FullContext, "refs" | keyof HookRegistration>;

/** A component in this process: creates it, runs its methods and stops it. */
export class Instance {
  state: "starting" | "serving" | "draining" | "stopped" = "starting";
  readonly hooks: LifecycleHooks;
  private api: Api = {};
  /** The calls that have begun and not returned, whether or not their callers still wait. */
  running = 0;
  /** The calls with a stream that are being served. A stream can last for ever, so `stop` has to abort them. */
  private streams: Set<Lifetime> | undefined;
  private onIdle: (() => void) | undefined;
  private draining: Promise<void> | undefined;
  private stopping: Promise<void> | undefined;

  constructor(
    readonly component: LoadedComponent,
    private readonly context: RuntimeContext,
    private readonly limits: Limits,
  ) {
    this.hooks = new LifecycleHooks(component.name, context, () => this.notifyIfIdle());
  }

  async migrate(provided: ProvidedContext): Promise<void> {
    const { name, declaration } = this.component;
    const context: MigrateContext = {
      config: provided.config,
      log: provided.log,
      // Reading `dataDir` creates the folder.
      get dataDir() {
        return provided.dataDir;
      },
    };
    try {
      await this.awaitStartStep(
        "migrate",
        runInScope(this.context.root, async () => declaration.migrate?.(context)),
      );
    } catch (error) {
      throw new UserError(`${name} failed to migrate: ${describeThrown(error)}`, { cause: error });
    }
  }

  /** Runs `make`, which calls the component's `create` or returns a fake. */
  async create(make: () => unknown): Promise<void> {
    let api: unknown;
    try {
      api = runInScope(this.context.root, make);
      if (isThenable(api)) {
        const created = Promise.resolve(api).then((value) => {
          api = value;
        });
        await this.awaitStartStep("create", created);
      }
    } catch (error) {
      throw new UserError(`${this.component.name} failed to start: ${describeThrown(error)}`, {
        cause: error,
      });
    }
    if (this.state !== "starting") return;
    this.api = Object(api);
    this.state = "serving";
  }

  /** Waits for `finished`, or until `stop` abandons the step. Throws after start_timeout. */
  private async awaitStartStep(step: StartStep, finished: Promise<unknown>): Promise<void> {
    const { startTimeoutMs } = this.limits;
    const abandoned = new Promise<void>((resolve) => {
      this.onIdle = resolve;
    });
    const { clock, slowCreateMs = Infinity } = this.context;
    const warning =
      step === "create" && slowCreateMs < startTimeoutMs
        ? clock.after(slowCreateMs, () => this.warn(describeSlowCreate(slowCreateMs, startTimeoutMs)))
        : undefined;
    try {
      if (await fulfillsWithin(clock, startTimeoutMs, Promise.race([finished, abandoned]))) return;
    } finally {
      warning?.cancel();
    }
    throw new UserError(describeTimeout(step, startTimeoutMs));
  }

  /** Counts a call that waits to start as running, until `endWait`, so that `stop` lets it run. */
  beginWait(): void {
    this.running++;
  }

  endWait(): void {
    this.callEnded(undefined);
  }

  /** Runs a method that returns a promise. */
  call(
    method: Method,
    args: unknown[],
    done: (value: unknown) => unknown,
    failed: (error: unknown) => unknown,
  ): Promise<unknown> {
    this.running++;
    const stream = method.input && this.trackStream(currentScope().call as Lifetime);
    let result: Promise<unknown>;
    try {
      result = Promise.resolve(this.run(method, args));
    } catch (error) {
      result = Promise.reject(error);
    }
    return result.then(
      (value) => {
        this.callEnded(stream);
        return done(value);
      },
      (error) => {
        this.callEnded(stream);
        return failed(errorForCaller(method, error));
      },
    );
  }

  /**
   * Runs a method that returns a stream. Closing the stream ends `lifetime`. Whoever aborts `lifetime`
   * must abort the stream too.
   */
  stream(
    method: Method,
    args: unknown[],
    scope: Scope,
    lifetime: Lifetime,
    onClose: () => void,
  ): ScopedStream {
    this.running++;
    this.trackStream(lifetime);
    const check = (result: unknown): AsyncIterable<unknown> => {
      if (isAsyncIterable(result)) return result;
      throw new TypeError(`${method.fullName}: result is ${show(result)}, not an AsyncIterable.`);
    };
    return new ScopedStream(
      scope,
      () => {
        const result = this.run(method, args);
        return isAsyncIterable(result) ? result : Promise.resolve(result).then(check);
      },
      (closeReason) => {
        if (closeReason === "cancelled") lifetime.abort("cancelled");
        else lifetime.finish(closeReason === "ended");
        this.callEnded(lifetime);
        onClose();
      },
      (error) => errorForCaller(method, error),
    );
  }

  /** The error for a call that arrives while the component is not serving. */
  unavailableError(method: Method): Error {
    return abortError(method, "unavailable", false, this.unavailableDetail);
  }

  get unavailableDetail(): string {
    return `${this.component.name} ${this.state === "starting" ? "has not started yet" : "has stopped"}`;
  }

  /** Aborts the `onActive` signals and runs `onDrain`. Calls are still served. */
  beginDrain(): Promise<void> | undefined {
    const hooksDone = this.hooks.drain();
    if (hooksDone) this.draining = this.awaitHooks("onDrain", hooksDone);
    return this.draining;
  }

  /** Refuses new calls, waits for calls and `onActive` work, then runs `onStop`. Each wait is bounded. */
  stop(reason: StopReason): Promise<void> {
    this.stopping ??= this.drainAndCleanUp(reason);
    return this.stopping;
  }

  private async drainAndCleanUp(reason: StopReason): Promise<void> {
    if (this.state === "starting") this.onIdle?.();
    this.state = "draining";
    const draining = this.beginDrain();
    if (draining) await draining;
    if (this.running + this.hooks.runningWork > 0)
      await this.awaitIdle(new Drain(this.context, this.limits, reason));
    for (const lifetime of this.streams ?? []) lifetime.abort("unavailable");
    this.state = "stopped";
    const hooksDone = this.hooks.stop();
    if (hooksDone) await this.awaitHooks("onStop", hooksDone);
  }

  private async awaitIdle(drain: Drain): Promise<void> {
    const idle = new Promise<void>((resolve) => {
      this.onIdle = resolve;
    });
    const endLongLivedStreams = (): void => {
      const streams = [...(this.streams ?? [])].filter((lifetime) => drain.isLongLived(lifetime));
      if (streams.length > 0)
        this.warn(`stopping with ${streams.length} unfinished calls ${drain.describeTimeout()}`);
      for (const lifetime of streams) lifetime.abort("unavailable");
    };
    // In a handover, the streams have had their time while the connections drained.
    const delayMs = drain.reason === "handover" ? 0 : drain.longLivedMs;
    const timer = this.streams?.size ? this.context.clock.after(delayMs, endLongLivedStreams) : undefined;
    const isIdle = await drain.waitForCalls(idle);
    timer?.cancel();
    if (isIdle) return;
    if (this.running > 0)
      this.warn(`stopping with ${this.running} unfinished calls ${drain.describeTimeout()}`);
    if (this.hooks.runningWork > 0)
      this.warn(
        `onActive has not finished after ${Math.round(drain.elapsedMs / 1000)}s. It must return once its signal aborts`,
      );
  }

  private async awaitHooks(name: string, finished: Promise<unknown>): Promise<void> {
    const { stopTimeoutMs } = this.limits;
    if (await fulfillsWithin(this.context.clock, stopTimeoutMs, finished)) return;
    this.warn(`${name} has not finished after ${stopTimeoutMs / 1000}s (stop_timeout)`);
  }

  private warn(problem: string): void {
    this.context.warn(this.component.name, problem);
  }

  private trackStream(lifetime: Lifetime): Lifetime {
    lifetime.isStream = true;
    this.streams ??= new Set();
    this.streams.add(lifetime);
    return lifetime;
  }

  private callEnded(stream: Lifetime | undefined): void {
    if (stream) this.streams?.delete(stream);
    if (--this.running === 0) this.notifyIfIdle();
  }

  private notifyIfIdle(): void {
    if (this.state === "draining" && this.running + this.hooks.runningWork === 0) this.onIdle?.();
  }

  private run(method: Method, args: unknown[]): unknown {
    const { intercept } = this.component.declaration;
    if (!intercept) return this.invoke(method, args);
    const call = { component: method.component, method: method.name, args };
    const runFrom = (index: number): unknown => {
      const interceptor = intercept[index];
      return interceptor ? interceptor(call, async () => runFrom(index + 1)) : this.invoke(method, call.args);
    };
    return runFrom(0);
  }

  private invoke(method: Method, args: unknown[]): unknown {
    const implementation = this.api[method.name];
    if (typeof implementation === "function") {
      const result = implementation.apply(this.api, args);
      return method.rpc ? toResponseMessage(method.rpc, result) : result;
    }
    if (method.rpc) throw new StatusError("UNIMPLEMENTED", `${method.path.slice(1)} is not implemented`);
    throw new TypeError(
      `${method.fullName} is missing from what create, or a fake, returned. If it was removed, ${STALE_MESSAGE}`,
    );
  }
}
