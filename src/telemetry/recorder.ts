// A replica's telemetry. It only records, and reports to its supervisor, which adds up, stores and
// exports. So a replica loads no exporter, and never waits for a collector.
import { context, metrics, propagation, trace } from "@opentelemetry/api";
import type { Sampling } from "../config/telemetry-config.js";
import { PROCESS } from "./built-in.js";
import { CallObserver } from "./calls.js";
import { HttpObserver, type ListenerName } from "./http.js";
import { Meter } from "./meter.js";
import type { MetricChanges } from "./metric.js";
import { Registry } from "./registry.js";
import type { SpanRecord } from "./span-record.js";
import { propagator } from "./trace-context.js";
import { contextManager, Tracing } from "./tracing.js";

/** How often a replica reports, and so how much a SIGKILL can lose. */
export const REPORT_MS = 250;
/** The process's own figures go with every so many reports. */
const REPORTS_PER_READING = 8;

export type Report = { readonly metrics: MetricChanges } | { readonly spans: SpanRecord[] };

export class Recorder {
  readonly calls: CallObserver;
  readonly meter: Meter;
  private readonly registry = new Registry();
  private readonly tracing: Tracing;
  private cpuMicros = 0;

  constructor(
    sampling: Sampling,
    private readonly send: (report: Report) => void,
    warn: (problem: string) => void,
  ) {
    this.tracing = new Tracing(sampling);
    this.calls = new CallObserver(this.registry, this.tracing);
    this.meter = new Meter(this.registry, warn);
  }

  /**
   * Takes charge of a process that is the framework's own: serves the global OpenTelemetry API,
   * unless a preloaded SDK does, and reports until the process ends.
   */
  install(): void {
    context.setGlobalContextManager(contextManager);
    propagation.setGlobalPropagator(propagator);
    trace.setGlobalTracerProvider(this.tracing);
    metrics.setGlobalMeterProvider({ getMeter: () => this.meter });
    process.on("exit", () => this.report());
    const delaysMs: number[] = [];
    let dueMs = performance.now() + REPORT_MS;
    setInterval(() => {
      const now = performance.now();
      delaysMs.push(Math.max(0, now - dueMs));
      dueMs = now + REPORT_MS;
      if (delaysMs.length >= REPORTS_PER_READING) {
        const delay = this.registry.cell(PROCESS.delay, {});
        for (const ms of delaysMs.splice(0)) delay.observe(ms * 1000);
        this.readProcess();
      }
      this.report();
    }, REPORT_MS).unref();
  }

  http(listener: ListenerName): HttpObserver {
    return new HttpObserver(this.registry, this.tracing, listener);
  }

  /** Reports everything up to now, with what the callbacks of observable instruments say. */
  async collect(): Promise<void> {
    this.readProcess();
    // A slow callback is not to hold back the rest.
    this.report();
    await this.meter.observe();
    this.report();
  }

  /** Sends what has happened since the last report. Counts go first: at exit, only so much fits the pipe. */
  report(): void {
    const changes = this.registry.takeChanges();
    if (changes.added.length + changes.changed.length > 0) this.send({ metrics: changes });
    const spans = this.tracing.takeSpans();
    if (spans.length > 0) this.send({ spans });
  }

  private readProcess(): void {
    const { user, system } = process.cpuUsage();
    this.registry.cell(PROCESS.cpu, {}).value += user + system - this.cpuMicros;
    this.cpuMicros = user + system;
    this.registry.cell(PROCESS.memory, {}).value = process.memoryUsage.rss();
  }
}
