// A deployment's metrics: the sum of what its replicas have reported. A series belongs to a replica's
// name and not to its process, so a counter continues from its last value after a restart.

import type { ProcessOrigin } from "../traces/span-record.js";
import { APP_LABEL, NODE_LABEL, PREFIX, PROCESS, VERSION_LABEL } from "./built-in.js";
import {
  accumulates,
  addBuckets,
  emptyBuckets,
  type Family,
  type Labels,
  labelsKey,
  type Metric,
  type MetricChanges,
  type Series,
} from "./metric.js";

/** How many versions keep their series. This bounds the growth from rollouts. */
const KEPT_VERSIONS = 4;
/**
 * How many series a replica keeps that its last process did not use. This bounds the growth from
 * restarts.
 */
const KEPT_UNUSED_SERIES = 2000;

/** Called with each increase of a counter or histogram. */
export type IncreaseListener = (value: number, buckets: readonly number[] | undefined) => void;

/** Receives the metric reports of one process. */
export interface MetricSource {
  add(changes: MetricChanges): void;
  /** Called when the process has ended. Clears the gauges that it set. */
  close(): void;
}

interface StoredSeries extends Series {
  readonly metric: Metric;
  /**
   * How many live processes report to this series. Two processes with the same replica name overlap
   * when a version is deployed again.
   */
  processCount: number;
  /** For a gauge, the source that last set the value. */
  lastSetBy?: MetricSource | undefined;
}

function keyOf({ name, kind, bounds }: Metric): string {
  return JSON.stringify([name, kind, bounds]);
}

/**
 * Labels each series with its meter if another meter has a series with the same labels. Prometheus and the
 * tables would otherwise add those up, which is meaningless for a gauge.
 */
function labelledApart(series: readonly Series[]): Series[] {
  const keys = series.map(({ labels }) => labelsKey(labels));
  const counts = new Map<string, number>();
  for (const key of keys) counts.set(key, (counts.get(key) ?? 0) + 1);
  return series.map((one, index) =>
    one.meter && counts.get(keys[index] as string) !== 1
      ? { ...one, labels: { ...one.labels, "otel.scope.name": one.meter.name } }
      : one,
  );
}

/** The series of one replica of one version. */
class ReplicaSeries {
  /** Ordered by when a process last acquired each series, oldest first. */
  readonly entries = new Map<string, StoredSeries>();

  constructor(private readonly common: Labels) {}

  acquire(metric: Metric, seriesLabels: Labels): StoredSeries {
    const labels = { ...seriesLabels, ...this.common };
    const key = keyOf(metric) + labelsKey(labels) + JSON.stringify(metric.meter);
    const value = accumulates(metric) ? 0 : Number.NaN;
    const entry = this.entries.get(key) ?? {
      metric,
      labels,
      value,
      buckets: emptyBuckets(metric),
      processCount: 0,
    };
    entry.processCount++;
    this.entries.delete(key);
    this.entries.set(key, entry);
    return entry;
  }

  /**
   * Drops the series that have been unused longest. The app's series are dropped first, so that the
   * app's labels cannot evict the framework's series.
   */
  trim(): void {
    const isBuiltIn = ({ metric }: StoredSeries): number => Number(metric.name.startsWith(PREFIX));
    const unused = [...this.entries].filter(([, { processCount }]) => processCount === 0);
    unused.sort(([, a], [, b]) => isBuiltIn(a) - isBuiltIn(b));
    for (const [key] of unused.slice(0, -KEPT_UNUSED_SERIES)) this.entries.delete(key);
  }
}

interface VersionSeries {
  processes: number;
  readonly replicas: Map<string, ReplicaSeries>;
}

export class MetricStore {
  /** Ordered by when each version last started a process, oldest first. */
  private readonly versions = new Map<string, VersionSeries>();

  constructor(
    private readonly listenerFor: (metric: Metric, labels: Labels) => IncreaseListener | undefined,
  ) {}

  /**
   * Creates the source for a process that has just started. `restarted` means that it replaces a
   * process that ended.
   */
  source({ app, version, replica }: ProcessOrigin, restarted = false): MetricSource {
    const versionSeries = this.addProcess(version);
    const common = { [APP_LABEL]: app, [VERSION_LABEL]: version, [NODE_LABEL]: replica };
    const replicaSeries = versionSeries.replicas.get(replica) ?? new ReplicaSeries(common);
    versionSeries.replicas.set(replica, replicaSeries);
    const restarts = replicaSeries.acquire(PROCESS.restarts, {});
    restarts.value += Number(restarted);
    const known: { entry: StoredSeries; onIncrease: IncreaseListener | undefined }[] = [];
    const source: MetricSource = {
      add: ({ added, changed }) => {
        for (const [metric, labels] of added) {
          known.push({
            entry: replicaSeries.acquire(metric, labels),
            onIncrease: this.listenerFor(metric, labels),
          });
        }
        for (const [index, value, buckets] of changed) {
          const { entry, onIncrease } = known[index] ?? {};
          if (!entry) continue;
          if (accumulates(entry.metric)) {
            entry.value += value ?? 0;
            addBuckets(entry.buckets, buckets);
            onIncrease?.(value ?? 0, buckets);
          } else [entry.value, entry.lastSetBy] = [value ?? Number.NaN, source];
        }
      },
      close: () => {
        // Trim while this process's series still count as used, because the next process is likely to
        // need them.
        replicaSeries.trim();
        for (const entry of [restarts, ...known.map(({ entry }) => entry)]) {
          entry.processCount--;
          if (entry.lastSetBy === source) [entry.value, entry.lastSetBy] = [Number.NaN, undefined];
        }
        versionSeries.processes--;
      },
    };
    return source;
  }

  /** Every series that has a value, by metric. */
  read(): Family[] {
    const families = new Map<string, { metric: Metric; series: Series[] }>();
    for (const { entries } of [...this.versions.values()].flatMap(({ replicas }) => [...replicas.values()])) {
      for (const { metric, labels, value, buckets } of entries.values()) {
        if (Number.isNaN(value)) continue;
        const key = keyOf(metric);
        const family = families.get(key) ?? { metric, series: [] };
        families.set(key, family);
        family.series.push({ labels, value, buckets: buckets?.slice(), meter: metric.meter });
      }
    }
    for (const family of families.values()) {
      if (family.metric.kind === "gauge") family.series = labelledApart(family.series);
    }
    // Sort by kind too. If two metrics share a name, the order decides which keeps that name in Prometheus.
    const order = ({ metric }: Family): string => `${metric.name} ${metric.kind}`;
    return [...families.values()].sort((a, b) => (order(a) < order(b) ? -1 : 1));
  }

  private addProcess(version: string): VersionSeries {
    const series = this.versions.get(version) ?? { processes: 0, replicas: new Map() };
    series.processes++;
    this.versions.delete(version);
    this.versions.set(version, series);
    for (const [old, { processes }] of [...this.versions].slice(0, -KEPT_VERSIONS)) {
      if (processes === 0) this.versions.delete(old);
    }
    return series;
  }
}
