import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { context, trace } from "@opentelemetry/api";
import express from "express";
import { fastify } from "fastify";
import { describe, expect, onTestFinished, test } from "vitest";
import { instrumentHandler } from "weaver-ts";
import { ConfigValue } from "#src/config/config-value.js";
import { readTelemetry, samplingOf } from "#src/config/telemetry-config.js";
import { HttpObserver } from "#src/telemetry/http.js";
import { OtlpExporter } from "#src/telemetry/otlp/exporter.js";
import { otlpSettings } from "#src/telemetry/otlp/settings.js";
import { Registry } from "#src/telemetry/registry.js";
import { parseTraceparent } from "#src/telemetry/trace-context.js";
import { contextManager, Tracing } from "#src/telemetry/tracing.js";

context.setGlobalContextManager(contextManager);

const IDS = `${"a".repeat(32)}-${"b".repeat(16)}`;
const read = (toml) =>
  readTelemetry([
    ConfigValue.parse({ label: "weaver.toml", text: `[telemetry]\n${toml}` }, {}).child("telemetry"),
  ]);

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

test.each([
  [`00-${IDS}-01`, true],
  [`01-${IDS}-01-later`, true],
  [`00-${IDS}-01-later`, false],
  [`ff-${IDS}-01`, false],
  [`00-${IDS.toUpperCase()}-01`, false],
  [`00-${IDS.replaceAll("a", "0")}-01`, false],
  [`00-${IDS.replaceAll("b", "0")}-01`, false],
  [`00-${IDS}-01, 00-${IDS}-01`, false],
])("the traceparent %s is valid: %s", (header, valid) => {
  expect(parseTraceparent(header) !== undefined).toBe(valid);
});

test("a trace that never ends stops recording, and a span's contents are bounded", () => {
  const tracing = new Tracing(samplingOf(read(""), {}));
  const tracer = tracing.getTracer("test");
  tracer.startActiveSpan("job", (job) => {
    for (let step = 0; step < 5000; step++) {
      tracer.startSpan("step").end();
      job.setAttribute(`key${step}`, "x".repeat(step === 0 ? 100_000 : 1)).addEvent("stepped");
    }
    job.end();
  });
  const spans = tracing.takeSpans();
  const { attributes, events } = spans.at(-1);
  expect([spans.length, Object.keys(attributes).length, attributes.key0.length, events.length]).toEqual([
    1001, 128, 4096, 128,
  ]);
});

test("a request keeps its span in its body's events, and the next on the connection does not inherit it", async () => {
  const tracing = new Tracing({ followParent: true, perSecond: 1e-6 });
  const server = createServer((request, response) => {
    request.resume().on("end", () => response.end(trace.getActiveSpan() ? "traced" : "not"));
  });
  new HttpObserver(new Registry(), tracing, { name: "web", address: "", component: "a.Web" }, 1).attach(
    server,
  );
  const url = await listen(server);
  const post = async () => (await fetch(url, { method: "POST", body: Buffer.alloc(500_000) })).text();
  expect([await post(), await post(), await post()]).toEqual(["traced", "not", "not"]);
});

test("instrumentHandler labels a route of Express and of Fastify", async () => {
  const registry = new Registry();
  const observer = new HttpObserver(
    registry,
    new Tracing({ followParent: true, perSecond: 0 }),
    { name: "web", address: "", component: "a.Web" },
    1,
  );
  const byExpress = createServer(
    express().get(
      "/:id",
      instrumentHandler("express", (request, response) => response.send(request.params.id)),
    ),
  );
  const byFastify = fastify().get(
    "/:id",
    instrumentHandler("fastify", async (request) => request.params.id),
  );
  await byFastify.ready();
  for (const server of [byExpress, byFastify.server]) {
    observer.attach(server);
    expect(await (await fetch(`${await listen(server)}/7`)).text()).toBe("7");
  }
  const labels = new Set(registry.takeChanges().added.map(([, { label }]) => label));
  expect([...labels]).toEqual(["express", "fastify"]);
});

describe("settings", () => {
  test.each([
    ['log_level = "verbose"', "weaver.toml:2: telemetry.log_level is not a log level. Use one of: trace"],
    ['log_levl = "info"', 'Did you mean "log_level"?'],
    ["traces_per_second = -1", "must be a number from 0 up"],
    ["log_transport = { options = {} }", "has no target"],
  ])("%s is refused", (toml, message) => {
    expect(() => read(toml)).toThrow(message);
  });

  test("OTEL_TRACES_SAMPLER overrides the config's rate", () => {
    const config = read("traces_per_second = inf");
    const sampling = (name, argument?) =>
      samplingOf(config, { OTEL_TRACES_SAMPLER: name, OTEL_TRACES_SAMPLER_ARG: argument });
    expect(sampling(undefined)).toEqual({ followParent: true, perSecond: Infinity });
    expect(sampling("parentbased_traceidratio", "0.25")).toMatchObject({ followParent: true, ratio: 0.25 });
    expect(sampling("always_off")).toMatchObject({ followParent: false, ratio: 0 });
    expect(() => sampling("traceidratio", "5")).toThrow("from 0 to 1");
  });

  test("nothing is exported unless a variable asks, and a signal's own variable wins", () => {
    const env = {
      OTEL_EXPORTER_OTLP_ENDPOINT: "http://localhost:1/base/",
      OTEL_EXPORTER_OTLP_METRICS_ENDPOINT: "http://localhost:2/as-is",
      OTEL_EXPORTER_OTLP_HEADERS: "authorization=Basic%20YQ==, team = a",
    };
    expect(otlpSettings({}, ".")).toBeUndefined();
    expect(otlpSettings({ ...env, OTEL_SDK_DISABLED: "true" }, ".")).toBeUndefined();
    expect(otlpSettings({ ...env, OTEL_TRACES_EXPORTER: "none" }, ".").traces).toBeUndefined();
    expect(otlpSettings(env, ".")).toMatchObject({
      traces: {
        url: "http://localhost:1/base/v1/traces",
        headers: { authorization: "Basic YQ==", team: "a" },
      },
      metrics: { url: "http://localhost:2/as-is" },
    });
    expect(() => otlpSettings({ OTEL_EXPORTER_OTLP_ENDPOINT: "localhost:4318" }, ".")).toThrow(
      "must be a URL",
    );
  });
});

describe("the exporter", () => {
  const span = (name) => ({
    traceId: "a".repeat(32),
    spanId: "b".repeat(16),
    name,
    kind: "internal",
    scope: "s",
    startMs: 1,
    durationMs: 1,
    attributes: {},
    app: "a",
    version: "v",
    replica: "r",
    pid: 1,
  });

  function exporterTo(url, warnings) {
    const env = {
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: url,
      OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
      OTEL_BSP_SCHEDULE_DELAY: "10",
    };
    return new OtlpExporter(otlpSettings(env, "."), {
      app: "a",
      startMs: 0,
      warn: (problem) => warnings.push(problem),
    });
  }

  test("sends spans again after a 503, and not after a 400", async () => {
    const [statuses, seen, warnings] = [[503, 503, 400, 200], [], []];
    const url = await listen(
      createServer(async (request, response) => {
        seen.push(
          JSON.parse(await text(request)).resourceSpans[0].scopeSpans[0].spans.map(({ name }) => name),
        );
        if (seen.length === 3) exporter.add(span("second"));
        response.writeHead(statuses.shift()).end();
      }),
    );
    const exporter = exporterTo(url, warnings);
    exporter.add(span("first"));
    await expect.poll(() => seen).toEqual([["first"], ["first"], ["first"], ["second"]]);
    await exporter.close();
    expect(warnings).toEqual([expect.stringContaining("HTTP status 503")]);
  });

  test("has one request open to a collector that never answers, and closes all the same", async () => {
    let requests = 0;
    const warnings = [];
    const exporter = exporterTo(await listen(createServer(() => requests++)), warnings);
    for (let count = 0; count < 50_000; count++) exporter.add(span("lost"));
    await expect.poll(() => requests).toBe(1);
    await exporter.close();
    expect([requests, warnings]).toEqual([1, [expect.stringContaining("did not answer in time")]]);
  });
});
