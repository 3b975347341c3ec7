// The part of an app that one process runs: a Runtime, its components' listeners, and optionally the
// gateway. A replica, `start` and `startTest` each use a Host. They differ in where the Host gets its
// sockets and routes from.
import type { Socket } from "node:net";
import { setTimeout } from "node:timers/promises";
import { createNoopMeter } from "@opentelemetry/api";
import type { Logger } from "pino";
import { throwProblems, UserError } from "../component/user-error.js";
import { limitsOf } from "../config/group-limits.js";
import type { Limits } from "../config/limits.js";
import { readSettings } from "../config/read-settings.js";
import { GATEWAY, GRPC_LISTENER } from "../config/system-components.js";
import { oncePerVariable } from "../config/variables.js";
import type { GrpcListener } from "../gateway/grpc/listener.js";
import { HANDOVER_GRACE_MS, type StopReason } from "../runtime/drain.js";
import type { ProvidedContext } from "../runtime/instance.js";
import { fulfillsWithin, systemClock, systemRandom } from "../runtime/platform.js";
import type { LoadedComponent } from "../runtime/program.js";
import { processQueue } from "../runtime/queue/process-queue.js";
import { Runtime, type RuntimeOptions } from "../runtime/runtime.js";
import { privateDir } from "../state/home.js";
import { lockSingletons } from "../state/singleton-lock.js";
import type { Recorder } from "../telemetry/recorder.js";
import { componentMeter } from "../telemetry/sdk/meter.js";
import type { ExternalsOptions } from "./externals.js";
import { connectExternals } from "./externals.js";
import { HostedListener } from "./listener.js";

/** How long an idle keep-alive connection gets to make a last request before a new version takes over. */
const KEEP_ALIVE_GRACE_MS = 1000;
const IDLE_MS: Record<StopReason, number> = {
  stop: 0,
  rollout: KEEP_ALIVE_GRACE_MS,
  handover: HANDOVER_GRACE_MS / 2,
};
const FAST_ROLLOUT_DRAIN_MS = 500;
const SLOW_HANDOVER_MS = 2000;
const SLOW_CREATE_MS = 5000;
const POLL_MS = 20;

export interface HostOptions
  extends ExternalsOptions,
    Pick<RuntimeOptions, "transport" | "address" | "encodeLocalCalls" | "onReady"> {
  readonly app: string;
  readonly log: Logger;
  readonly home: string;
  readonly runDir?: string;
  /** For `weaver dev`, where a rollout must not wait for connections or calls. */
  readonly fastRollout?: boolean;
  /** For `weaver dev`: warns of colocated calls that would behave differently across processes. */
  readonly checkCalls?: boolean;
  /** Only a replica has a recorder. */
  readonly recorder?: Recorder;
}

export class Host {
  readonly runtime: Runtime;
  /** Maps each listener that this process serves to the component that declares it. */
  readonly listenerOwners: ReadonlyMap<string, string>;
  private readonly settings = new Map<string, object>();
  private readonly listeners = new Map<string, HostedListener>();
  private grpcListener: GrpcListener | undefined;
  /** The limits of this process. */
  private readonly limits: Limits;
  private lock: Promise<() => void> | undefined;
  private handover: AbortController | undefined;
  private draining: Promise<unknown> | undefined;

  /** Checks the settings of the hosted components, and runs none of their code but `validate`. */
  static async load(options: HostOptions): Promise<Host> {
    const { program, config, hosted, log } = options;
    const checks = options.checkCalls ? await import("../runtime/checks/checked-stub.js") : undefined;
    const wrapLocalRef = checks?.callChecker({
      errors: program.errors,
      limitsOf: (component) => limitsOf(config, [component]),
      warn: (component, problem) => log.warn({ component }, problem),
    });
    const host = new Host(options, { externals: await connectExternals(options), wrapLocalRef });
    if (config.grpc && hosted.includes(GATEWAY)) {
      const { Gateway } = await import("../gateway/gateway.js");
      const { GrpcListener } = await import("../gateway/grpc/listener.js");
      const gateway = new Gateway(
        program,
        host.runtime,
        host.limits,
        options.recorder?.inboundObserver(GATEWAY),
      );
      host.grpcListener = await GrpcListener.open(gateway, config.grpc, options.root);
    }
    return host;
  }

  private constructor(
    private readonly options: HostOptions,
    loaded: Pick<RuntimeOptions, "externals" | "wrapLocalRef">,
  ) {
    const { program, config, hosted, fakes, log } = options;
    const problems: string[] = [];
    const runsHere = (name: string): boolean => hosted.includes(name) && !fakes?.has(name);
    this.listenerOwners = new Map([...program.listeners].filter(([, owner]) => runsHere(owner)));
    for (const { name, schema, declaration } of program.components.values()) {
      if (!runsHere(name)) continue;
      try {
        this.settings.set(name, readSettings(config, schema, program.schema.types, declaration.config));
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
        problems.push(error.message);
      }
    }
    throwProblems(oncePerVariable(problems));
    const limitsFor = (components: readonly string[]): Limits => {
      const limits = limitsOf(config, components);
      return options.fastRollout ? { ...limits, drainTimeoutMs: limits.stopTimeoutMs } : limits;
    };
    this.limits = limitsFor(hosted);
    this.runtime = new Runtime({
      ...options,
      ...loaded,
      slowCreateMs: SLOW_CREATE_MS,
      limits: this.limits,
      limitsOf: (component) => limitsFor([component]),
      clock: systemClock,
      random: systemRandom,
      queue: options.transport && processQueue,
      observer: options.recorder?.calls,
      provide: (component) => this.provide(component),
      warn: (component, problem) => log.warn({ component }, problem),
    });
  }

  /** Runs a hosted component's `migrate`. After a failure, call `stop`. */
  async migrate(component: string): Promise<void> {
    if (!this.settings.has(component)) return;
    if (this.options.config.singletons.includes(component)) await this.lockSingletons();
    await this.runtime.migrate(component);
  }

  /** Creates the components. `addresses` has the address of each listener. After a failure, call `stop`. */
  async start(addresses: Readonly<Record<string, string>>): Promise<void> {
    const { program, log, onReady, recorder } = this.options;
    for (const [name, component] of this.listenerOwners) {
      if (component === GATEWAY) continue;
      const address = addresses[name] as string;
      const observer = recorder?.http({ name, address, component });
      this.listeners.set(
        name,
        new HostedListener(name, address, log.child({ component }), observer, component),
      );
    }
    await this.lockSingletons();
    await this.runtime.start();
    if (this.grpcListener && (await this.runtime.whenCallable(program.graph.get(GATEWAY) ?? [])))
      onReady?.(GATEWAY);
  }

  accept(listener: string, socket: Socket): void {
    const receiver = listener === GRPC_LISTENER ? this.grpcListener : this.listeners.get(listener);
    if (receiver) receiver.accept(socket);
    else socket.destroy();
  }

  /**
   * Makes the coming handover short, while this replica still gets new work: lets the calls and requests
   * that are in flight finish, and then ends keep-alive.
   */
  async prepareHandover(): Promise<void> {
    this.handover = new AbortController();
    const { signal } = this.handover;
    const drainers = [...this.listeners.values()].flatMap(({ drainer }) => drainer ?? []);
    const calls = this.runtime.unaryCalls();
    const checks = [
      () => calls.every(({ hasEnded }) => hasEnded),
      ...drainers.map((drainer) => drainer.watchRequests()),
    ];
    let isWaiting = true;
    const poll = async (): Promise<void> => {
      while (isWaiting && !signal.aborted && !checks.every((check) => check())) await setTimeout(POLL_MS);
    };
    await this.explainIfSlow(
      this.runtime.newDrain("rollout").waitForCalls(poll()),
      "the handover waits for the calls and requests that this replica has in flight. It goes on serving",
    );
    isWaiting = false;
    if (signal.aborted) return;
    await Promise.all(drainers.map((drainer) => drainer.endKeepAlive(KEEP_ALIVE_GRACE_MS, signal)));
  }

  /** Undoes `prepareHandover`. */
  cancelHandover(): void {
    this.handover?.abort();
  }

  /** Runs `onDrain`, and then closes the connections of outside clients. */
  async drain(reason: StopReason): Promise<void> {
    this.draining ??= this.runtime.beginDrain(reason).then(() => this.closeConnections(reason));
    await this.draining;
  }

  async stop(): Promise<void> {
    await this.drain("stop");
    await this.runtime.stop();
    await this.lock?.then(
      (unlock) => unlock(),
      () => {},
    );
  }

  /** Waits for the app's signal handlers, up to stop_timeout. The wait does not keep the process alive. */
  awaitSignalHandlers(finished: Promise<void>): Promise<void> {
    const { stopTimeoutMs } = this.limits;
    return new Promise((resolve, reject) => {
      const giveUp = (): void => {
        this.options.log.warn(
          `the app's signal handlers have not finished after ${stopTimeoutMs / 1000}s (stop_timeout)`,
        );
        resolve();
      };
      systemClock.after(stopTimeoutMs, giveUp).keepAlive(false);
      finished.then(resolve, reject);
    });
  }

  private async closeConnections(reason: StopReason): Promise<void> {
    const { fastRollout } = this.options;
    const drain = this.runtime.newDrain(reason, fastRollout ? FAST_ROLLOUT_DRAIN_MS : undefined);
    const closed = Promise.all([
      this.grpcListener?.close(drain),
      ...[...this.listeners.values()].map((listener) =>
        listener.drain(drain, fastRollout ? 0 : IDLE_MS[reason]),
      ),
    ]);
    if (reason !== "handover") return void (await closed);
    await this.explainIfSlow(
      closed,
      "new connections wait for the calls and requests that this replica has in flight. If those are long polls, end them in onDrain",
    );
  }

  private async explainIfSlow(wait: Promise<unknown>, explanation: string): Promise<void> {
    if (!(await fulfillsWithin(systemClock, SLOW_HANDOVER_MS, wait))) this.options.log.warn(explanation);
    await wait;
  }

  private async lockSingletons(): Promise<void> {
    const singletons = this.options.config.singletons.filter((name) => this.settings.has(name));
    if (singletons.length > 0) this.lock ??= lockSingletons(singletons, this.options);
    await this.lock;
  }

  private provide({ name, declaration }: LoadedComponent): ProvidedContext {
    const { app, home, log, recorder } = this.options;
    const listeners = (declaration.listeners ?? []).map((key) => [key, this.listeners.get(key)]);
    return {
      config: this.settings.get(name) as object,
      listeners: Object.fromEntries(listeners),
      log: log.child({ component: name }),
      meter: componentMeter(name, recorder?.meters.getMeter(name) ?? createNoopMeter()),
      get dataDir() {
        return privateDir(home, "data", app, name);
      },
    };
  }
}
