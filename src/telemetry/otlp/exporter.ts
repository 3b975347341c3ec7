// Exports a deployment's spans and metrics from its supervisor. Each signal has at most one request
// in flight and a bounded queue, so a collector that is down or slow costs only what it misses.
import { hostname } from "node:os";
import { messageOf } from "../../component/user-error.js";
import type { Family } from "../metric.js";
import type { Attributes, StoredSpan } from "../span-record.js";
import { metricRequest, traceRequest } from "./requests.js";
import { Busy, Refused, send } from "./send.js";
import type { Destination, OtlpSettings } from "./settings.js";

const MAX_QUEUED_SPANS = 16_384;
const BATCH_SPANS = 512;
/** How long a deployment that stops waits for its last export. */
const CLOSE_MS = 2000;

/** The longest pause after failures: of our own choice, and at a collector's request. */
const MAX_BACKOFF_MS = 30_000;
const MAX_RETRY_AFTER_MS = 10 * 60_000;

interface ExportSource {
  readonly app: string;
  /** When counts began, in epoch milliseconds. */
  readonly startMs: number;
  metrics(): Promise<Family[]>;
  warn(problem: string): void;
}

/** Runs a signal's export at its interval, never twice at once. */
class Pump {
  failing = false;
  private running: Promise<void> | undefined;
  private attempt = new AbortController();
  private closed = false;
  private backoffMs = 0;
  private resumeAt = 0;
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly to: Destination,
    private readonly work: () => Promise<unknown>,
    private readonly warn: (problem: string) => void,
  ) {
    this.timer = setInterval(() => performance.now() >= this.resumeAt && this.run(), to.intervalMs).unref();
  }

  run(): Promise<void> {
    this.running ??= this.work().then(
      () => this.finished(),
      (error) => this.finished(error),
    );
    return this.running;
  }

  /** Resolves to whether the request is dealt with. If not, it is worth sending again. */
  async deliver(request: object): Promise<boolean> {
    if (this.closed) return false;
    const attempt = new AbortController();
    this.attempt = attempt;
    const timer = setTimeout(() => attempt.abort(), this.to.timeoutMs);
    try {
      await send(this.to, request, attempt.signal);
      [this.failing, this.backoffMs] = [false, 0];
      return true;
    } catch (error) {
      this.failed(attempt.signal.aborted ? "it did not answer in time" : error);
      if (error instanceof Refused) return true;
      this.backOff(error instanceof Busy ? error.waitMs : 0);
      return false;
    } finally {
      clearTimeout(timer);
    }
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    const giveUp = setTimeout(() => {
      this.closed = true;
      this.attempt.abort();
    }, CLOSE_MS);
    await this.running;
    await this.run();
    clearTimeout(giveUp);
  }

  /** With jitter, so that the deployments of a fleet do not all return to a collector at once. */
  private backOff(askedMs: number): void {
    this.backoffMs = Math.min(2 * this.backoffMs || this.to.intervalMs, MAX_BACKOFF_MS);
    const pauseMs = Math.max(Math.min(askedMs, MAX_RETRY_AFTER_MS), Math.random() * this.backoffMs);
    this.resumeAt = performance.now() + pauseMs;
  }

  private finished(error?: unknown): void {
    this.running = undefined;
    if (error) this.failed(error);
  }

  /** Says so once for each outage. */
  private failed(error: unknown): void {
    const cause = messageOf(error) || (error as NodeJS.ErrnoException).code;
    if (!this.failing)
      this.warn(`${this.to.signal} cannot be exported to ${new URL(this.to.url).origin}: ${cause}`);
    this.failing = true;
  }
}

export class OtlpExporter {
  private readonly queue: StoredSpan[] = [];
  private readonly traces: Pump | undefined;
  private readonly metrics: Pump | undefined;
  private readonly host = hostname();
  private readonly resource: Attributes;

  constructor(
    { traces, metrics, resource }: OtlpSettings,
    private readonly source: ExportSource,
  ) {
    this.resource = { "service.name": source.app, "host.name": this.host, ...resource };
    this.traces = traces && new Pump(traces, () => this.exportSpans(), source.warn);
    this.metrics = metrics && new Pump(metrics, () => this.exportMetrics(), source.warn);
  }

  add(span: StoredSpan): void {
    if (!this.traces || this.queue.length >= MAX_QUEUED_SPANS) return;
    if (this.queue.push(span) >= BATCH_SPANS && !this.traces.failing) void this.traces.run();
  }

  async close(): Promise<void> {
    await Promise.all([this.traces?.close(), this.metrics?.close()]);
  }

  private async exportSpans(): Promise<void> {
    while (this.queue.length > 0) {
      const batch = this.queue.slice(0, BATCH_SPANS);
      if (!(await this.traces?.deliver(traceRequest(batch, this.resource, this.host)))) return;
      this.queue.splice(0, batch.length);
    }
  }

  /** Values are cumulative, so the next export makes up for one that failed. */
  private async exportMetrics(): Promise<void> {
    const families = await this.source.metrics();
    const resource = { "service.instance.id": this.host, ...this.resource };
    if (families.length > 0)
      await this.metrics?.deliver(metricRequest(families, resource, this.source.startMs));
  }
}
