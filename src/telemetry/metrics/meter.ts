// Implements OpenTelemetry's meters on a Registry. As the API requires, an invalid value is dropped
// without throwing.
import { setTimeout } from "node:timers/promises";
import type * as otel from "@opentelemetry/api";
import { messageOf } from "../../component/user-error.js";
import { PREFIX } from "./built-in.js";
import type { Labels, MeterName, Metric, MetricKind } from "./metric.js";
import type { Accumulator, Registry } from "./registry.js";

/** The default of the OpenTelemetry specification. */
const DEFAULT_BOUNDS = [0, 5, 10, 25, 50, 75, 100, 250, 500, 750, 1000, 2500, 5000, 7500, 10_000];
const MAX_LABEL_LENGTH = 1024;
/** How long a collection waits for the callbacks of observable instruments. */
const CALLBACKS_MS = 1000;

function labelsOf(attributes: otel.Attributes | undefined): Labels {
  const text = (value: unknown): string =>
    (Array.isArray(value) ? value.map(messageOf).join(",") : messageOf(value)).slice(0, MAX_LABEL_LENGTH);
  return Object.fromEntries(
    Object.entries(attributes ?? {})
      .filter(([, value]) => value !== undefined && value !== null)
      .map(([key, value]) => [key, text(value)]),
  );
}

class Instrument implements otel.Counter, otel.Histogram, otel.Observable {
  readonly callbacks = new Set<otel.ObservableCallback>();
  /** The value that the callbacks last reported for each series. */
  private readonly observed = new Map<Accumulator, number>();
  private readonly observedThisRound = new Set<Accumulator>();
  private unlabelled: Accumulator | undefined;

  constructor(
    private readonly registry: Registry,
    readonly metric: Metric,
  ) {}

  add(value: number, attributes?: otel.Attributes): void {
    if (!Number.isFinite(value) || (value < 0 && this.metric.kind === "counter")) return;
    this.accumulator(attributes).value += value;
  }

  record(value: number, attributes?: otel.Attributes): void {
    if (!Number.isFinite(value)) return;
    if (this.metric.kind !== "histogram") this.accumulator(attributes).value = value;
    else if (value >= 0) this.accumulator(attributes).observe(value);
  }

  addCallback(callback: otel.ObservableCallback): void {
    this.callbacks.add(callback);
  }

  removeCallback(callback: otel.ObservableCallback): void {
    this.callbacks.delete(callback);
  }

  /**
   * Records a value from a callback. For a counter the value is the running total, so a decrease means
   * a reset.
   */
  observe(value: number, attributes?: otel.Attributes): void {
    if (!Number.isFinite(value) || (value < 0 && this.metric.kind === "counter")) return;
    const accumulator = this.accumulator(attributes);
    const before = this.observed.get(accumulator) ?? 0;
    if (this.metric.kind === "counter") accumulator.value += value >= before ? value - before : value;
    else accumulator.value = value;
    this.observed.set(accumulator, value);
    this.observedThisRound.add(accumulator);
  }

  /** Ends a round of callbacks. A gauge series that no callback reported in this round loses its value. */
  endCollection(): void {
    if (this.metric.kind !== "counter") {
      for (const accumulator of this.observed.keys())
        if (!this.observedThisRound.has(accumulator)) accumulator.value = Number.NaN;
    }
    this.observedThisRound.clear();
  }

  private accumulator(attributes: otel.Attributes | undefined): Accumulator {
    if (attributes) return this.registry.accumulator(this.metric, labelsOf(attributes));
    this.unlabelled ??= this.registry.accumulator(this.metric, {});
    return this.unlabelled;
  }
}

export class MeterProvider implements otel.MeterProvider {
  private readonly instruments = new Map<string, Instrument>();
  private readonly batches = new Set<otel.BatchObservableCallback>();
  private readonly warned = new Set<string>();
  /**
   * For each set of callbacks, the callbacks that are still running. A callback is not called again
   * until it returns.
   */
  private readonly running = new Map<object, Set<unknown>>();
  private observing: Promise<void> | undefined;

  constructor(
    private readonly registry: Registry,
    private readonly warn: (problem: string) => void,
  ) {}

  getMeter(name: string, version?: string): otel.Meter {
    const meter = { name: String(name), version: version ? String(version) : undefined };
    return {
      createCounter: this.instrumentFactory(meter, "counter"),
      createUpDownCounter: this.instrumentFactory(meter, "level"),
      createGauge: this.instrumentFactory(meter, "gauge"),
      createHistogram: this.instrumentFactory(meter, "histogram"),
      createObservableCounter: this.instrumentFactory(meter, "counter"),
      createObservableUpDownCounter: this.instrumentFactory(meter, "level"),
      createObservableGauge: this.instrumentFactory(meter, "gauge"),
      addBatchObservableCallback: (callback) => void this.batches.add(callback),
      removeBatchObservableCallback: (callback) => void this.batches.delete(callback),
    };
  }

  /** Runs the callbacks of observable instruments, unless the last round is still running. */
  observe(): Promise<void> {
    this.observing ??= this.runCallbacks().finally(() => {
      this.observing = undefined;
    });
    return this.observing;
  }

  private async runCallbacks(): Promise<void> {
    const batch: otel.BatchObservableResult = {
      observe: (target, value, attributes) =>
        target instanceof Instrument && target.observe(value, attributes),
    };
    const runs = [this.run(this.batches, batch)];
    for (const instrument of this.instruments.values()) {
      runs.push(this.run(instrument.callbacks, { observe: instrument.observe.bind(instrument) }));
    }
    await Promise.race([Promise.all(runs), setTimeout(CALLBACKS_MS, undefined, { ref: false })]);
    for (const instrument of this.instruments.values()) instrument.endCollection();
  }

  private run<R>(callbacks: Set<(result: R) => unknown>, result: R): Promise<unknown> {
    const runOne = async (callback: (result: R) => unknown): Promise<void> => {
      const running = this.running.get(callbacks) ?? new Set();
      if (running.has(callback)) return;
      this.running.set(callbacks, running.add(callback));
      try {
        await callback(result);
      } catch (error) {
        this.warnOnce(`a metric's callback threw: ${messageOf(error)}`);
      }
      running.delete(callback);
    };
    return Promise.all([...callbacks].map(runOne));
  }

  private instrumentFactory(
    meter: MeterName,
    kind: MetricKind,
  ): (name: string, options?: otel.MetricOptions) => Instrument {
    return (givenName, options) => {
      let name = String(givenName);
      if (name.replace(/\W/g, "_").startsWith(PREFIX)) {
        this.warnOnce(`the metric ${name} is exported as app_${name}, because ${PREFIX} names are taken.`);
        name = `app_${name}`;
      }
      const key = JSON.stringify([meter, kind, name]);
      const requestedBounds = options?.advice?.explicitBucketBoundaries ?? DEFAULT_BOUNDS;
      const bounds = [...new Set(requestedBounds.filter(Number.isFinite))].sort((a, b) => a - b);
      const metric = {
        name,
        kind,
        meter,
        // Convert to strings: the supervisor expects text, and an app with type errors can still run.
        help: String(options?.description || name),
        unit: options?.unit ? String(options.unit) : undefined,
        bounds: kind === "histogram" ? bounds : undefined,
      };
      const instrument = this.instruments.get(key) ?? new Instrument(this.registry, metric);
      this.instruments.set(key, instrument);
      return instrument;
    };
  }

  private warnOnce(problem: string): void {
    if (this.warned.size < 100 && !this.warned.has(problem)) this.warn(problem);
    if (this.warned.size < 100) this.warned.add(problem);
  }
}
