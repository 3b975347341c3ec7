import { expect, test } from "vitest";
import { Scope } from "#src/component/scope.js";
import { CallObserver } from "#src/telemetry/calls.js";
import { MeterProvider } from "#src/telemetry/metrics/meter.js";
import { MetricStore } from "#src/telemetry/metrics/metric-store.js";
import { prometheusText } from "#src/telemetry/metrics/prometheus.js";
import { Registry } from "#src/telemetry/metrics/registry.js";
import { Traffic } from "#src/telemetry/metrics/traffic.js";
import { metricRequest } from "#src/telemetry/otlp/requests.js";
import { Tracing } from "#src/telemetry/traces/tracing.js";
import { sumOf, valuesOf } from "../support/shop.js";

const METHOD = { component: "a.B", name: "get", fullName: "a.B.get" };

/** A replica's registry connected to a supervisor's store. Changes pass through JSON, as they do over IPC. */
function replica(store = new MetricStore(() => undefined), version = "v1") {
  const registry = new Registry();
  const warnings = [];
  const meters = new MeterProvider(registry, (problem) => warnings.push(problem));
  const meter = meters.getMeter("a.B");
  const source = store.source({ app: "a", version, replica: "a.B/0", pid: 1 });
  const calls = new CallObserver(registry, new Tracing({ followParent: true, perSecond: 0 }));
  const scrape = async () => {
    await meters.observe();
    source.add(JSON.parse(JSON.stringify(registry.takeChanges())));
    return prometheusText(store.read());
  };
  return { store, source, meters, meter, calls, warnings, scrape };
}

test("a metric is exported under its meter's name, and Prometheus adds up all but the gauges of two meters", async () => {
  const { meters, store, scrape } = replica();
  for (const [name, value] of [
    ["a.B", 1],
    ["a.C", 2],
  ]) {
    meters.getMeter(name).createCounter("jobs").add(value);
    meters.getMeter(name).createGauge("heat").record(value);
  }
  const text = await scrape();
  expect(valuesOf(text, "jobs_total")).toEqual([3]);
  expect(valuesOf(text, "heat", { otel_scope_name: "a.C" })).toEqual([2]);
  const points = store.read().flatMap(({ metric, series }) => series.map((point) => ({ ...point, metric })));
  const [{ scopeMetrics }] = metricRequest(points, {}, { startMs: 0, readMs: 0 }).resourceMetrics;
  const jobs = scopeMetrics.map(({ scope, metrics }) => [
    scope.name,
    metrics.find(({ name }) => name === "jobs")?.sum.dataPoints[0].asDouble,
  ]);
  expect(Object.fromEntries(jobs)).toEqual({ "a.B": 1, "a.C": 2, "weaver-ts": undefined });
});

test("colocated calls are all counted, all timed at a low rate, and timed by sampling at a high rate", async () => {
  const { calls, scrape } = replica();
  const stats = calls.edge("a.A", METHOD)(false);
  const scope = new Scope(undefined);
  const timedOf = (count) => {
    let timed = 0;
    for (let made = 0; made < count; made++) {
      if (stats.countIfUntimed(scope)) continue;
      stats.measure(scope).end();
      timed++;
    }
    return timed;
  };
  expect(timedOf(100_000)).toBeLessThan(400);
  expect(sumOf(await scrape(), "serviceweaver_method_count")).toBe(100_000);
  expect(timedOf(32)).toBe(32);
  expect(sumOf(await scrape(), "serviceweaver_method_latency_micros_count")).toBe(100_032);
});

test("a counter keeps its value after its process ends, and a gauge does not", async () => {
  const first = replica();
  first.meter.createCounter("jobs").add(2);
  first.meter.createUpDownCounter("open").add(5);
  first.meter.createGauge("heat").record(40);
  expect(valuesOf(await first.scrape(), "heat")).toEqual([40]);
  first.source.close();
  const second = replica(first.store);
  second.meter.createCounter("jobs").add(3);
  second.meter.createUpDownCounter("open").add(-1);
  const text = await second.scrape();
  expect(["jobs_total", "open", "heat"].map((name) => valuesOf(text, name))).toEqual([[5], [-1], []]);
});

test("a histogram has inclusive bounds, and drops what the API forbids", async () => {
  const { meter, scrape } = replica();
  const sizes = meter.createHistogram("size", { advice: { explicitBucketBoundaries: [10, 0] } });
  for (const value of [0, 10, 11, -1, Number.NaN, Infinity, "3"]) sizes.record(value);
  const text = await scrape();
  expect(valuesOf(text, "size_bucket")).toEqual([1, 2, 3]);
  expect(valuesOf(text, "size_sum")).toEqual([21]);
});

test("callbacks are read at each scrape, and a callback that throws is reported once", async () => {
  const { meter, scrape, warnings } = replica();
  const [total, depth] = [meter.createObservableCounter("sent"), meter.createObservableGauge("depth")];
  let queue = "a";
  let sent = 5;
  meter.addBatchObservableCallback(async (result) => {
    result.observe(total, sent);
    result.observe(depth, 1, { queue });
  });
  depth.addCallback(() => {
    throw new Error("closed");
  });
  await scrape();
  [queue, sent] = ["b", 7];
  const text = await scrape();
  expect(valuesOf(text, "sent_total")).toEqual([7]);
  expect([valuesOf(text, "depth", { queue: "a" }), valuesOf(text, "depth", { queue: "b" })]).toEqual([
    [],
    [1],
  ]);
  expect(warnings).toEqual(["a metric's callback threw: closed"]);
});

test("label values past the series limit share one overflow series, and no count is lost", async () => {
  const { meter, scrape } = replica();
  const visits = meter.createCounter("visits");
  for (let user = 0; user < 5000; user++) visits.add(1, { user });
  const text = await scrape();
  expect(valuesOf(text, "visits_total")).toHaveLength(2001);
  expect(valuesOf(text, "visits_total", { otel_metric_overflow: "true" })).toEqual([3000]);
});

test("only the last four versions keep their series", async () => {
  const store = new MetricStore(() => undefined);
  for (const version of [1, 2, 3, 4, 5, 6]) {
    const { meter, scrape, source } = replica(store, `v${version}`);
    meter.createCounter("jobs").add(version);
    await scrape();
    source.close();
  }
  expect(valuesOf(prometheusText(store.read()), "jobs_total")).toEqual([3, 4, 5, 6]);
});

test("series that change at each restart are bounded, and stable series keep counting", async () => {
  const store = new MetricStore(() => undefined);
  let text = "";
  for (let life = 0; life < 6; life++) {
    const { meter, calls, scrape, source } = replica(store);
    if (life === 0) calls.shed(METHOD);
    meter.createCounter("jobs").add(1);
    for (let user = 0; user < 750; user++) {
      meter.createCounter("visits").add(1, { user: `${life}.${user}` });
      meter.createCounter(`visits.in${life}`).add(1, { user });
    }
    text = await scrape();
    source.close();
  }
  // The series of the last two processes, plus 2,000 older series, one of which is the framework's.
  expect(text.match(/^visits/gm)).toHaveLength(2 * 1500 + 1999);
  expect(valuesOf(text, "visits_total", { user: "5.0" })).toEqual([1]);
  expect([sumOf(text, "jobs_total"), sumOf(text, "serviceweaver_method_shed_total")]).toEqual([6, 1]);
});

test("labels whose Prometheus names collide are joined in the order of their keys", async () => {
  const { meter, scrape } = replica();
  meter.createCounter("jobs").add(1, { a_b: "second", "a.b": "first" });
  expect(valuesOf(await scrape(), "jobs_total", { a_b: "first;second" })).toEqual([1]);
});

test("traffic gives a steady rate for steady reports, and a rate of zero after the reports stop", async () => {
  let now = 1_000_000;
  const traffic = new Traffic(
    250,
    (caller) => caller === "outside",
    () => now,
  );
  const { calls, scrape } = replica(new MetricStore(traffic.listenerFor));
  const stats = calls.edge("outside", METHOD)(true);
  for (now += 100; now < 1_040_000; now += 250) {
    stats.calls.value += 10;
    stats.errors.value += 1;
    stats.latency.observe(1500, 10);
    await scrape();
  }
  const steady = { rate: expect.closeTo(40), errorRate: expect.closeTo(4), p50Ms: expect.closeTo(1.5) };
  expect(traffic.summaries()).toMatchObject(
    ["method", "edge", "inbound"].map((kind) => ({ kind, calls: 1600, ...steady })),
  );
  expect(traffic.history({ kind: "method", name: "a.B.get" })).toMatchObject(Array(19).fill(steady));
  now += 60_000;
  expect(traffic.summaries()[0]).toMatchObject({ calls: 1600, rate: 0, p99Ms: null });
});

test("a callback that never returns is called once, and the other callbacks are still read", async () => {
  const { meter, scrape } = replica();
  let [stuck, depth] = [0, 0];
  meter.createObservableGauge("stuck").addCallback(() => new Promise(() => stuck++));
  meter.createObservableGauge("depth", { description: 7 }).addCallback((result) => result.observe(++depth));
  await scrape();
  expect([valuesOf(await scrape(), "depth"), stuck]).toEqual([[2], 1]);
});
