// The framework beside providers that the app registers. The real SDKs are in test/system/projects.
import { createRequire } from "node:module";
import * as api from "@opentelemetry/api";
import { afterEach, expect, test } from "vitest";
import { MeterProvider } from "#src/telemetry/metrics/meter.js";
import { Registry } from "#src/telemetry/metrics/registry.js";
import { Recorder } from "#src/telemetry/recorder.js";
import { componentMeter } from "#src/telemetry/sdk/meter.js";
import { Tracing } from "#src/telemetry/traces/tracing.js";

const KEY = Symbol.for("opentelemetry.js.api.1");
const SAMPLING = { followParent: true, perSecond: Infinity };
const [reports, warnings] = [[], []];
const recorder = new Recorder(
  SAMPLING,
  1,
  (report) => reports.push(report),
  (problem) => warnings.push(problem),
);
recorder.install();
afterEach(() => void Object.assign(globalThis, { [KEY]: undefined }));

function recordedSpans() {
  recorder.report();
  return reports.splice(0).flatMap(({ spans = [] }) => spans.map(({ name }) => name));
}

test.each([
  ["imported", api],
  ["required", createRequire(import.meta.url)("@opentelemetry/api")],
])(
  "with the API %s, the app can register once, and its tracers then move to its provider",
  (_, { trace }) => {
    const tracer = trace.getTracer("app");
    tracer.startSpan("before").end();
    const spans = [];
    const own = new Tracing(SAMPLING);
    const provider = { getTracer: () => ({ startSpan: (name) => spans.push(name) }) };
    expect([trace.setGlobalTracerProvider(provider), trace.setGlobalTracerProvider(own)]).toEqual([
      true,
      false,
    ]);
    tracer.startSpan("with a provider");
    trace.disable();
    tracer.startSpan("after").end();
    expect([spans, recordedSpans()]).toEqual([["with a provider"], ["before", "after"]]);
  },
);

test("registering one kind of provider leaves the framework's others in place", () => {
  expect(api.metrics.setGlobalMeterProvider({ getMeter: api.createNoopMeter })).toBe(true);
  api.trace.getTracer("app").startActiveSpan("job", (span) => {
    expect(api.trace.getActiveSpan()).toBe(span);
    span.end();
  });
  expect(recordedSpans()).toEqual(["job"]);
});

test("a bundled copy of the API, whose version cannot be known, is named in one warning", () => {
  const registry = globalThis[KEY];
  for (const _ of ["trace", "context"]) globalThis[KEY] = registry;
  expect(warnings).toEqual([expect.stringContaining("sdk.test.ts has a bundled copy of @opentelemetry/api")]);
});

test("a component's meter records for the framework and for the app's provider", async () => {
  const registries = [new Registry(), new Registry()];
  const [own, sdk] = registries.map((registry) => new MeterProvider(registry, console.warn));
  const meter = componentMeter("a.B", own.getMeter("a.B"));
  api.metrics.setGlobalMeterProvider(sdk);
  meter.createCounter("jobs").add(1);
  meter.createGauge("heat").record(2);
  meter.createObservableGauge("depth").addCallback((result) => result.observe(3));
  const size = meter.createObservableGauge("size");
  const removed = (result) => result.observe(size, 5);
  meter.addBatchObservableCallback((result) => result.observe(size, 4), [size]);
  meter.addBatchObservableCallback(removed, [size]);
  meter.removeBatchObservableCallback(removed, [size]);
  await Promise.all([own.observe(), sdk.observe()]);
  for (const { added, changed } of registries.map((registry) => registry.takeChanges())) {
    const values = changed.map(([series, value]) => [
      `${added[series][0].meter.name} ${added[series][0].name}`,
      value,
    ]);
    expect(Object.fromEntries(values)).toEqual({
      "a.B jobs": 1,
      "a.B heat": 2,
      "a.B depth": 3,
      "a.B size": 4,
    });
  }
});
