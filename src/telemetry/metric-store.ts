// A deployment's metrics: the sum of what its replicas have reported. A series belongs to a
// replica's name and not to its process, so a count goes on from where it was after a restart.
import { APP_LABEL, NODE_LABEL, VERSION_LABEL } from "./built-in.js";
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
import type { Origin } from "./span-record.js";

/** How many versions keep their series, so that rollouts do not add up without end. */
const KEPT_VERSIONS = 4;

/** Told of each increase. */
export type Tally = (value: number, buckets: readonly number[] | undefined) => void;

/** Takes the reports of one process. */
export interface MetricSource {
  add(changes: MetricChanges): void;
  /** The process has ended, and its gauges with it. */
  close(): void;
}

interface Entry extends Series {
  /** The process that last set a gauge. Two of one name overlap when a version is deployed again. */
  setter?: MetricSource | undefined;
}

export class MetricStore {
  private readonly families = new Map<string, { metric: Metric; series: Map<string, Entry> }>();
  /** The number of live processes of each version, the most recently started last. */
  private readonly versions = new Map<string, number>();

  constructor(private readonly tallyOf: (metric: Metric, labels: Labels) => Tally | undefined) {}

  source({ app, version, replica }: Origin): MetricSource {
    const common = { [APP_LABEL]: app, [VERSION_LABEL]: version, [NODE_LABEL]: replica };
    const known: { metric: Metric; entry: Entry; tally: Tally | undefined }[] = [];
    this.started(version);
    const source: MetricSource = {
      add: ({ added, changed }) => {
        for (const [metric, labels] of added) {
          const entry = this.entry(metric, { ...labels, ...common });
          known.push({ metric, entry, tally: this.tallyOf(metric, labels) });
        }
        for (const [index, value, buckets] of changed) {
          const series = known[index];
          if (!series) continue;
          const { metric, entry, tally } = series;
          if (accumulates(metric)) {
            entry.value += value ?? 0;
            addBuckets(entry.buckets, buckets);
            tally?.(value ?? 0, buckets);
          } else [entry.value, entry.setter] = [value ?? Number.NaN, source];
        }
      },
      close: () => {
        for (const { entry } of known) if (entry.setter === source) entry.value = Number.NaN;
        this.versions.set(version, (this.versions.get(version) ?? 1) - 1);
      },
    };
    return source;
  }

  /** Every series that has a value, by metric. */
  read(): Family[] {
    return [...this.families.values()]
      .map(({ metric, series }) => ({
        metric,
        series: [...series.values()]
          .filter(({ value }) => !Number.isNaN(value))
          .map(({ labels, value, buckets }) => ({ labels, value, buckets: buckets?.slice() })),
      }))
      .filter(({ series }) => series.length > 0)
      .sort((a, b) => (a.metric.name < b.metric.name ? -1 : 1));
  }

  /** A series, for a count that no replica keeps. */
  entry(metric: Metric, labels: Labels): Entry {
    const name = JSON.stringify([metric.name, metric.kind, metric.bounds]);
    const family = this.families.get(name) ?? { metric, series: new Map<string, Entry>() };
    this.families.set(name, family);
    const key = labelsKey(labels);
    const value = accumulates(metric) ? 0 : Number.NaN;
    const entry = family.series.get(key) ?? { labels, value, buckets: emptyBuckets(metric) };
    family.series.set(key, entry);
    return entry;
  }

  private started(version: string): void {
    const live = this.versions.get(version) ?? 0;
    this.versions.delete(version);
    this.versions.set(version, live + 1);
    for (const [old, processes] of [...this.versions].slice(0, -KEPT_VERSIONS)) {
      if (processes > 0) continue;
      this.versions.delete(old);
      for (const { series } of this.families.values()) {
        for (const [key, { labels }] of series) if (labels[VERSION_LABEL] === old) series.delete(key);
      }
    }
  }
}
