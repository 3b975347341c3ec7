// The types of metrics, as a replica reports them and as a supervisor aggregates them.

/** A "level" is OpenTelemetry's up-down counter. Like a gauge, it loses its value when its process ends. */
export type MetricKind = "counter" | "histogram" | "gauge" | "level";
export type Labels = Readonly<Record<string, string>>;

/** What OpenTelemetry calls an instrumentation scope: a component, or a library. */
export interface MeterName {
  readonly name: string;
  readonly version?: string | undefined;
}

export interface Metric {
  readonly name: string;
  readonly kind: MetricKind;
  readonly help: string;
  readonly unit?: string;
  /** The meter that created the metric. Undefined for the framework's own metrics. */
  readonly meter?: MeterName;
  /** The inclusive upper bounds of a histogram's buckets. One more bucket counts all larger values. */
  readonly bounds?: readonly number[];
}

/** One series of a metric. A histogram's `value` is its sum. */
export interface Series {
  readonly labels: Labels;
  value: number;
  readonly buckets?: number[];
  /** The meter that recorded the series. The metrics of several meters are one family if they share a name. */
  readonly meter?: MeterName | undefined;
}

export interface Family {
  readonly metric: Metric;
  readonly series: readonly Series[];
}

/** What has happened to one process's metrics since its last report. */
export interface MetricChanges {
  /** New series. A process's series are numbered from 0, in the order in which they were added. */
  readonly added: [metric: Metric, labels: Labels][];
  /**
   * The increase of a counter or histogram, or the value of a gauge or level. Null means that the
   * series has no value.
   */
  readonly changed: [series: number, value: number | null, buckets?: number[]][];
}

/** 1, 2, 5, 10 and so on, as in Go's Service Weaver, up to 500 million. */
export const DECADE_BOUNDS = Array.from({ length: 9 }, (_, power) =>
  [1, 2, 5].map((step) => step * 10 ** power),
).flat();

export function accumulates({ kind }: Metric): boolean {
  return kind === "counter" || kind === "histogram";
}

export function emptyBuckets({ bounds }: Pick<Metric, "bounds">): number[] | undefined {
  return bounds && new Array<number>(bounds.length + 1).fill(0);
}

export function addBuckets(to: number[] | undefined, from: readonly number[] | undefined): void {
  if (to && from) for (const [index, count] of from.entries()) to[index] = (to[index] ?? 0) + count;
}

export function countOf(buckets: readonly number[]): number {
  return buckets.reduce((sum, count) => sum + count, 0);
}

/**
 * Estimates a quantile as Prometheus does, by linear interpolation within a bucket. Null if the buckets
 * are empty.
 */
export function quantile(bounds: readonly number[], buckets: readonly number[], q: number): number | null {
  let rank = q * countOf(buckets);
  for (const [index, count] of buckets.entries()) {
    if (count > 0 && rank <= count) {
      const low = bounds[index - 1] ?? Math.min(0, bounds[0] ?? 0);
      return low + ((bounds[index] ?? low) - low) * (rank / count);
    }
    rank -= count;
  }
  return null;
}

export function byKey([a]: readonly [string, unknown], [b]: readonly [string, unknown]): number {
  return a < b ? -1 : 1;
}

/** A key that is equal for equal labels, in whatever order they were written. */
export function labelsKey(labels: Labels): string {
  return JSON.stringify(Object.entries(labels).sort(byKey));
}
