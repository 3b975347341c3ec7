// OTLP's export requests, in the shape of its JSON encoding.
import { VERSION } from "../../component/version.js";
import { countOf, type Metric, type Series } from "../metrics/metric.js";
import { type Attributes, type AttributeValue, SPAN_KINDS, type StoredSpan } from "../traces/span-record.js";

const CUMULATIVE = 2;
/** Roughly the latest time whose nanoseconds fit in 63 bits. */
const MAX_EPOCH_MS = 9e12;
const FRAMEWORK_SCOPE = { name: "weaver-ts", version: VERSION };

function anyValue(value: AttributeValue): object {
  if (Array.isArray(value)) return { arrayValue: { values: value.map(anyValue) } };
  if (typeof value === "string") return { stringValue: value };
  if (typeof value === "boolean") return { boolValue: value };
  return Number.isSafeInteger(value) ? { intValue: String(value) } : { doubleValue: value };
}

function keyValues(attributes: Readonly<Attributes>): object[] {
  return Object.entries(attributes).map(([key, value]) => ({ key, value: anyValue(value) }));
}

/** Clamps the time, because a single out-of-range time would fail its whole batch at every attempt. */
function nanos(epochMs: number): string {
  return String(BigInt(Math.round(Math.min(Math.max(0, epochMs) || 0, MAX_EPOCH_MS) * 1000)) * 1000n);
}

/**
 * Removes the request path from a span's name. The dashboard shows the path, but OpenTelemetry forbids
 * it in a name, because backends create a series for each name.
 */
function exportedName({ name, scope, attributes }: StoredSpan): string {
  const hasPath =
    scope === FRAMEWORK_SCOPE.name && "url.path" in attributes && !("weaver.label" in attributes);
  return hasPath ? name.replace(/ .*/s, "") : name;
}

function groupBy<T>(items: readonly T[], keyOf: (item: T) => unknown): [T, ...T[]][] {
  const groups = new Map<unknown, [T, ...T[]]>();
  for (const item of items) groups.get(keyOf(item))?.push(item) ?? groups.set(keyOf(item), [item]);
  return [...groups.values()];
}

function otlpSpan(span: StoredSpan): object {
  const { traceId, spanId, traceState, component, startMs, status, message } = span;
  return {
    traceId,
    spanId,
    traceState,
    parentSpanId: span.parentId,
    name: exportedName(span),
    kind: SPAN_KINDS.indexOf(span.kind) + 1,
    startTimeUnixNano: nanos(startMs),
    endTimeUnixNano: nanos(startMs + span.durationMs),
    attributes: keyValues({ ...span.attributes, ...(component && { "weaver.component": component }) }),
    events: span.events?.map(({ name, timeMs, attributes }) => ({
      timeUnixNano: nanos(timeMs),
      name,
      attributes: keyValues(attributes),
    })),
    links: span.links?.map((link) => ({ ...link, attributes: keyValues(link.attributes) })),
    droppedAttributesCount: span.dropped?.attributes,
    droppedEventsCount: span.dropped?.events,
    droppedLinksCount: span.dropped?.links,
    status: status && { code: status === "ok" ? 1 : 2, message },
  };
}

/**
 * Each process is one OTLP resource. `resource` holds the attributes that all processes share, and
 * `host` is their machine.
 */
export function traceRequest(spans: readonly StoredSpan[], resource: Attributes, host: string): object {
  const resourceSpans = groupBy(spans, ({ pid, replica }) => `${pid} ${replica}`).map((processSpans) => {
    const { version, replica, pid } = processSpans[0];
    const processAttributes = {
      "service.version": version,
      "service.instance.id": `${host}/${replica}`,
      "process.pid": pid,
    };
    return {
      resource: { attributes: keyValues({ ...processAttributes, ...resource }) },
      scopeSpans: groupBy(processSpans, ({ scope, scopeVersion }) => `${scope} ${scopeVersion}`).map(
        (scopeSpanList) => ({
          scope: { name: scopeSpanList[0].scope, version: scopeSpanList[0].scopeVersion },
          spans: scopeSpanList.map(otlpSpan),
        }),
      ),
    };
  });
  return { resourceSpans };
}

/** A series with its metric, so that a metric can be split between requests. */
export type DataPoint = Series & { readonly metric: Metric };

function otlpMetric(series: [DataPoint, ...DataPoint[]], times: object): object {
  const { name, help, unit, kind, bounds } = series[0].metric;
  const dataPoints = series.map(({ labels, value, buckets }) => ({
    attributes: keyValues(labels),
    ...times,
    ...(buckets
      ? {
          count: String(countOf(buckets)),
          sum: value,
          bucketCounts: buckets.map(String),
          explicitBounds: bounds,
        }
      : { asDouble: value }),
  }));
  const cumulative = { dataPoints, aggregationTemporality: CUMULATIVE };
  const data = {
    gauge: { gauge: { dataPoints } },
    histogram: { histogram: cumulative },
    counter: { sum: { ...cumulative, isMonotonic: true } },
    level: { sum: cumulative },
  };
  return { name, description: help, unit, ...data[kind] };
}

export function metricRequest(
  points: readonly DataPoint[],
  resource: Attributes,
  { startMs, readMs }: { startMs: number; readMs: number },
): object {
  const times = { startTimeUnixNano: nanos(startMs), timeUnixNano: nanos(readMs) };
  const scopeMetrics = groupBy(points, ({ meter }) => JSON.stringify(meter)).map((ofMeter) => ({
    scope: ofMeter[0].meter ?? FRAMEWORK_SCOPE,
    metrics: groupBy(ofMeter, ({ metric }) => metric).map((series) => otlpMetric(series, times)),
  }));
  return { resourceMetrics: [{ resource: { attributes: keyValues(resource) }, scopeMetrics }] };
}
