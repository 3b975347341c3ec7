import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { context, ROOT_CONTEXT, trace } from "@opentelemetry/api";
import express from "express";
import { fastify } from "fastify";
import { describe, expect, onTestFinished, test } from "vitest";
import { instrumentHandler } from "weaver-ts";
import { ConfigValue } from "#src/config/config-value.js";
import { readTelemetry, samplingOf } from "#src/config/telemetry-config.js";
import { HttpObserver } from "#src/telemetry/http.js";
import { OtlpExporter } from "#src/telemetry/otlp/exporter.js";
import { toProtobuf } from "#src/telemetry/otlp/protobuf.js";
import { traceRequest } from "#src/telemetry/otlp/requests.js";
import { otlpSettings } from "#src/telemetry/otlp/settings.js";
import { Registry } from "#src/telemetry/registry.js";
import { newSampler } from "#src/telemetry/sampler.js";
import { headersOf, parseTraceparent } from "#src/telemetry/trace-context.js";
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

test.each([
  ["parentbased_always_off", "01", 3],
  ["parentbased_always_on", "00", 0],
  ["always_off", "01", 0],
  ["always_on", "00", 3],
  // The id's last 56 bits are two thirds of their range.
  ["traceidratio 0.3", "01", 0],
  ["traceidratio 0.4", "00", 3],
])("under the sampler %s, a caller's flag %s gives %d of 3 spans", (sampler, flag, count) => {
  const [OTEL_TRACES_SAMPLER, OTEL_TRACES_SAMPLER_ARG] = sampler.split(" ");
  const tracing = new Tracing(samplingOf(read(""), { OTEL_TRACES_SAMPLER, OTEL_TRACES_SAMPLER_ARG }));
  const parent = parseTraceparent(`00-${IDS}-${flag}`);
  const tracer = tracing.getTracer("test");
  const request = tracing.enter(newSampler(tracing.sampling), parent, () => ({ name: "request", scope: "" }));
  tracer.startSpan("within it", {}, trace.setSpan(ROOT_CONTEXT, request)).end();
  tracer.startSpan("from a queue", {}, trace.setSpanContext(ROOT_CONTEXT, parent)).end();
  request.end();
  expect(tracing.takeSpans()).toHaveLength(count);
  const passedOn = headersOf(request.spanContext()).traceparent;
  expect(passedOn.slice(-2)).toBe(count > 0 ? "01" : "00");
  expect(passedOn.includes(IDS)).toBe(count === 0 && flag === "00");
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
  const { attributes, events, dropped } = spans.at(-1);
  expect(dropped).toEqual({ attributes: 4872, events: 4872 });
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
  });

  test("an unknown choice or a bad number in a variable is warned of once, and ignored", () => {
    const warnings = [];
    const warn = (problem) => warnings.push(problem.split(" ")[0]);
    const sampling = (env) => samplingOf(read(""), env, warn);
    expect(sampling({ OTEL_TRACES_SAMPLER: "xray" })).toEqual({ followParent: true, perSecond: 1 });
    expect(sampling({ OTEL_TRACES_SAMPLER: "traceidratio", OTEL_TRACES_SAMPLER_ARG: "5" }).ratio).toBe(1);
    const env = {
      OTEL_TRACES_EXPORTER: "console, OTLP",
      OTEL_EXPORTER_OTLP_PROTOCOL: "thrift",
      OTEL_EXPORTER_OTLP_TIMEOUT: "5s",
      OTEL_RESOURCE_ATTRIBUTES: "team",
    };
    expect(otlpSettings({ ...env, OTEL_METRICS_EXPORTER: "otlp" }, ".", warn)).toMatchObject({
      traces: { protocol: "http/protobuf", timeoutMs: 10_000 },
    });
    expect(warnings).toEqual(["OTEL_TRACES_SAMPLER", "OTEL_TRACES_SAMPLER_ARG", ...Object.keys(env)]);
  });

  test("choices ignore case, a blank variable is unset, and a timeout of 0 is no limit", () => {
    const env = {
      OTEL_EXPORTER_OTLP_ENDPOINT: "http://localhost:1",
      OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: " ",
      OTEL_EXPORTER_OTLP_PROTOCOL: "GRPC",
      OTEL_EXPORTER_OTLP_COMPRESSION: "Gzip",
      OTEL_EXPORTER_OTLP_TIMEOUT: "0",
    };
    expect(otlpSettings(env, ".").traces).toMatchObject({
      protocol: "grpc",
      gzip: true,
      timeoutMs: 2 ** 31 - 1,
    });
  });

  test("a header that cannot be sent is refused without its value", () => {
    const env = { OTEL_TRACES_EXPORTER: "otlp", OTEL_EXPORTER_OTLP_HEADERS: "key=hunter2%0A" };
    expect(() => otlpSettings(env, ".")).toThrow(/^OTEL_EXPORTER_OTLP_HEADERS must have (?!.*hunter2)/);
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

  test("waits as long as Retry-After asks", async () => {
    const times = [];
    const server = createServer((_, response) => {
      response.writeHead(times.push(performance.now()) === 1 ? 429 : 200, { "retry-after": "1" }).end();
    });
    const exporter = exporterTo(await listen(server), []);
    exporter.add(span("first"));
    await expect.poll(() => times).toHaveLength(2);
    await exporter.close();
    expect(times[1] - times[0]).toBeGreaterThanOrEqual(1000);
  });

  test("can encode a span whose times are in the wrong unit", () => {
    const spans = [1.7e18, 1e308].map((startMs) => ({ ...span("odd"), startMs }));
    expect(toProtobuf("traces", traceRequest(spans, {}, "host")).toString()).toMatch(/odd.*odd/s);
  });

  test("names a request by its method and label, and never by its path", () => {
    const attributes = { "http.request.method": "GET", "url.path": "/users/7" };
    const spans = [
      { ...span("GET /users/7"), scope: "weaver-ts", attributes },
      { ...span("GET user"), scope: "weaver-ts", attributes: { ...attributes, "weaver.label": "user" } },
    ];
    const [scope] = traceRequest(spans, {}, "host").resourceSpans[0].scopeSpans;
    expect(scope.spans.map(({ name }) => name)).toEqual(["GET", "GET user"]);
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
