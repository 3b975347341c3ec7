// A replica's telemetry. The replica only records and reports to its supervisor, which aggregates,
// stores and exports. So a replica loads no exporter, and never waits for a collector.
import { ProxyTracerProvider } from "@opentelemetry/api";
import type { Sampling } from "../config/telemetry-config.js";
import { CallObserver, type InboundCallObserver } from "./calls.js";
import { HttpObserver, type ListenerInfo } from "./http.js";
import { PROCESS } from "./metrics/built-in.js";
import { MeterProvider } from "./metrics/meter.js";
import { Registry } from "./metrics/registry.js";
import type { TelemetryReport } from "./report.js";
import { provideDefaults } from "./sdk/registry.js";
import { isolateForSentry } from "./sdk/sentry.js";
import { SdkSpan } from "./sdk/span.js";
import { clockOrigin, FRAMEWORK_SCOPE, failSpan, type SpanStart } from "./traces/span.js";
import { propagator } from "./traces/trace-context.js";
import { contextManager, contextOf, runInTrace, Tracing } from "./traces/tracing.js";

/** The process's CPU, memory and event loop delay are recorded once in this many reports. */
const REPORTS_PER_READING = 8;

export class Recorder {
  readonly calls: CallObserver;
  readonly meters: MeterProvider;
  private readonly registry = new Registry();
  private readonly tracing: Tracing;
  private cpuMicros = 0;
  private lastReading = { ms: 0, cpuMicros: 0 };
  private readonly delaysMs: number[] = [];

  /** `replicas` is the number of processes that share this process's listeners, including this process. */
  constructor(
    sampling: Sampling,
    private readonly replicas: number,
    private readonly send: (report: TelemetryReport) => void,
    private readonly warn: (problem: string) => void,
  ) {
    this.tracing = new Tracing(sampling);
    this.calls = new CallObserver(this.registry, this.tracing);
    this.meters = new MeterProvider(this.registry, warn);
  }

  /**
   * Serves the users of OpenTelemetry's API wherever the app registers no SDK, and sends a last report at
   * exit. Call it only in a process that the framework owns.
   */
  install(): void {
    // The API's users expect its global tracer provider to be of this class.
    const trace = new ProxyTracerProvider();
    trace.setDelegate(this.tracing);
    provideDefaults(
      { context: contextManager, propagation: propagator, trace, metrics: this.meters },
      this.warn,
    );
    // Read the clocks for 1 ms. That spans a tick of the wall clock, which makes `clockOrigin` precise.
    for (const endMs = performance.now() + 1; performance.now() < endMs; ) clockOrigin();
    process.on("exit", () => this.report());
  }

  /**
   * Sends a report at each of the supervisor's health checks. A separate timer would wake an idle
   * process twice as often, and would fill the pipe if the supervisor were stuck. `lateMs` is the time
   * from sending the check to receiving it.
   */
  onHealthCheck(lateMs: number): void {
    if (this.delaysMs.push(lateMs) >= REPORTS_PER_READING) {
      const delay = this.registry.accumulator(PROCESS.delay, {});
      for (const ms of this.delaysMs.splice(0)) delay.observe(ms / 1000);
      const { lastReading } = this;
      const residentBytes = this.readProcess();
      this.lastReading = { ms: performance.now(), cpuMicros: this.cpuMicros };
      const cpuCores =
        (this.cpuMicros - lastReading.cpuMicros) / 1000 / (this.lastReading.ms - lastReading.ms);
      this.send({ usage: { cpuCores, residentBytes } });
    }
    this.report();
  }

  http(listener: ListenerInfo): HttpObserver {
    return new HttpObserver(this.registry, this.tracing, listener, this.replicas);
  }

  inboundObserver(component: string): InboundCallObserver {
    return this.calls.inboundObserver(component, this.replicas);
  }

  /** Runs `fn` in a new trace, whatever the sampling, unless tracing is off altogether. `fn` gets its id. */
  async traced(name: string, fn: (traceId: string | undefined) => Promise<void>): Promise<void> {
    const { ratio, perSecond } = this.tracing.sampling;
    const start = (): SpanStart => ({ name, scope: FRAMEWORK_SCOPE });
    const span = this.tracing.startEntrySpan(() => (ratio ?? perSecond) > 0, undefined, start);
    const call = (): Promise<void> => fn(span?.spanContext().traceId);
    const run = (): Promise<void> =>
      isolateForSentry(() => SdkSpan.served(start, {})?.runToEnd(call) ?? call());
    if (!span) return run();
    try {
      await runInTrace(contextOf(span), run);
    } catch (error) {
      failSpan(span, error);
      throw error;
    } finally {
      span.end();
    }
  }

  /** Runs the callbacks of observable instruments, and reports everything recorded so far. */
  async collect(): Promise<void> {
    this.readProcess();
    await this.meters.observe();
    this.report();
  }

  /**
   * Sends what was recorded since the last report. Metrics go before spans, because at exit only what
   * fits in the pipe's buffer is delivered.
   */
  report(): void {
    const changes = this.registry.takeChanges();
    if (changes.added.length + changes.changed.length > 0) this.send({ metrics: changes });
    const spans = this.tracing.takeSpans();
    if (spans.length > 0) this.send({ spans });
  }

  /** Records the process's CPU time and resident memory. Returns the resident memory in bytes. */
  private readProcess(): number {
    const { user, system } = process.cpuUsage();
    this.registry.accumulator(PROCESS.cpu, {}).value += (user + system - this.cpuMicros) / 1e6;
    this.cpuMicros = user + system;
    const memory = this.registry.accumulator(PROCESS.memory, {});
    try {
      memory.value = process.memoryUsage.rss();
    } catch {
      // `rss` opens a file, which fails if the process is out of descriptors. Keep the last reading.
    }
    return memory.value || 0;
  }
}
