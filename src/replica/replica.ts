// The code that runs in a replica's process: a Host that a supervisor controls.
import type { Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { containerBytes, memoryDefaults } from "../config/memory-limits.js";
import { samplingOf } from "../config/telemetry-config.js";
import type { App } from "../runtime/app.js";
import type { StopReason } from "../runtime/drain.js";
import { Program } from "../runtime/program.js";
import { processQueue } from "../runtime/queue/process-queue.js";
import type { Routes } from "../runtime/runtime.js";
import { createLogger } from "../telemetry/logs/logger.js";
import type { ReplicaOutput } from "../telemetry/logs/replica-output.js";
import type { ProfileRequest } from "../telemetry/profiler.js";
import { Recorder } from "../telemetry/recorder.js";
import { DescriptorReserve } from "./descriptor-reserve.js";
import { Host } from "./host.js";
import type { CallOutcome, JsonCall, MethodForm } from "./json-call.js";
import { configOf, groupsOf } from "./plan.js";
import type { ReplicaLink } from "./replica-link.js";
import {
  type Assignment,
  type LoadResult,
  machineMs,
  type ReplicaOperations,
  type StopSignal,
} from "./replica-protocol.js";
import { StopSignals } from "./stop-signals.js";
import type { SupervisorChannel } from "./supervisor-channel.js";
import { wiringOf } from "./wiring.js";

export class Replica implements ReplicaOperations {
  private host: Host | undefined;
  private program: Program | undefined;
  private recorder: Recorder | undefined;
  private link: ReplicaLink | undefined;
  private readonly reserve = new DescriptorReserve();
  private readonly signals = new StopSignals((signal) => this.channel.send({ weaver: "signalled", signal }));

  constructor(
    private readonly loadApp: (codeDir: string) => Promise<App>,
    private readonly channel: SupervisorChannel,
    private readonly output: ReplicaOutput,
  ) {}

  async openInspector(breaksAtStart: boolean): Promise<void> {
    // Node does not exit while a debugger is attached, so the supervisor has to detach it.
    process.on("exit", () => this.channel.send({ weaver: "exiting" }));
    (await import("./inspector.js")).openInspector(breaksAtStart);
  }

  async load(assignment: Assignment): Promise<LoadResult> {
    const { plan, codeDir, name, hosted, linkAt, identity, home, runDir } = assignment;
    // A replica with no other replicas to call never loads gRPC.
    const linkModule = linkAt ? await import("./replica-link.js") : undefined;
    const config = configOf(plan, memoryDefaults(containerBytes(), assignment.replicasOnMachine));
    const { app, version, root } = plan;
    const log = createLogger({ app, version, replica: name }, config.telemetry.logLevel, this.output);
    const recorder = new Recorder(
      samplingOf(config.telemetry, process.env),
      groupsOf(plan, config).find((group) => name.startsWith(`${group.name}/`))?.replicas ?? 1,
      (report) => this.channel.send({ weaver: "report", report }),
      (problem) => log.warn(problem),
    );
    processQueue.warnOfRefusals((message) => log.warn(message));
    // Install before importing the app's code, which may ask OpenTelemetry for a meter as it loads.
    recorder.install();
    const program = Program.of(await this.loadApp(codeDir)).with(config.system);
    [this.program, this.recorder] = [program, recorder];
    this.link = linkModule && new linkModule.ReplicaLink(program, config, hosted, identity);
    const address = linkAt && (await this.link?.listen(linkAt));
    this.host = await Host.load({
      program,
      config,
      app,
      root,
      hosted,
      fakedElsewhere: plan.faked,
      home,
      runDir,
      fastRollout: plan.fastRollout,
      checkCalls: plan.checkCalls,
      address,
      log,
      recorder,
      transport: this.link?.transport,
      onReady: (component) => this.channel.send({ weaver: "ready", component }),
    });
    if (this.link) this.link.endpoint = this.host.runtime.dispatcher;
    return { address, wiring: wiringOf(program) };
  }

  async migrate(component: string): Promise<void> {
    await this.host?.migrate(component);
  }

  activate(): void {
    this.host?.runtime.activate();
  }

  async start(addresses: Record<string, string>): Promise<void> {
    await this.host?.start(addresses);
  }

  setRoutes(routes: Routes): void {
    this.host?.runtime.setRoutes(routes);
  }

  ping(sentMs?: number): void {
    if (sentMs !== undefined) this.recorder?.onHealthCheck(Math.max(0, machineMs() - sentMs));
  }

  accept(listener: string, socket?: Socket): boolean {
    if (socket) {
      this.reserve.track(socket);
      // Use the socket only after the reply, because the supervisor gives the socket to another replica
      // if it gets no reply.
      process.nextTick(() => this.host?.accept(listener, socket));
    }
    return this.reserve.hasRoom();
  }

  waitForRoom(): Promise<void> {
    return this.reserve.waitForRoom();
  }

  async prepareHandover(): Promise<void> {
    await this.host?.prepareHandover();
  }

  cancelHandover(): void {
    this.host?.cancelHandover();
  }

  async drain(reason: StopReason): Promise<void> {
    await this.host?.drain(reason);
  }

  async stopComponent(name: string): Promise<void> {
    await this.host?.runtime.stopComponent(name);
  }

  async exit(signal: StopSignal): Promise<void> {
    await this.host?.stop();
    await this.link?.close();
    // As under plain Node, the process ends once the handlers have closed all that is open.
    this.channel.unref();
    await this.host?.awaitSignalHandlers(this.signals.runHandlers(signal));
    process.exit(0);
  }

  async flushOutput(): Promise<void> {
    // An `onActive` that has just thrown must crash the process before the deploy gets this reply.
    await setImmediate();
    await this.output.drained();
  }

  async collect(): Promise<void> {
    await this.recorder?.collect();
  }

  async profile(request: ProfileRequest): Promise<string> {
    return (await import("../telemetry/profiler.js")).profile(request);
  }

  async methods(): Promise<MethodForm[]> {
    return (await import("./json-call.js")).methodForms(this.program as Program);
  }

  async call(call: JsonCall): Promise<CallOutcome> {
    const { callWithJson } = await import("./json-call.js");
    return callWithJson(
      this.program as Program,
      (this.host as Host).runtime,
      this.recorder as Recorder,
      call,
    );
  }
}
