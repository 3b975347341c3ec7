import { createServer, get } from "node:http";
import http2 from "node:http2";
import { propagation, ROOT_CONTEXT, trace } from "@opentelemetry/api";
import express from "express";
import { fastify } from "fastify";
import { describe, expect, test, vi } from "vitest";
import { instrumentHandler } from "weaver-ts";
import { ConfigValue } from "#src/config/config-value.js";
import { readTelemetry, samplingOf } from "#src/config/telemetry-config.js";
import { HttpObserver } from "#src/telemetry/http.js";
import { Registry } from "#src/telemetry/metrics/registry.js";
import { otlpSettings } from "#src/telemetry/otlp/settings.js";
import { provideDefaults } from "#src/telemetry/sdk/registry.js";
import { newSampler } from "#src/telemetry/traces/sampler.js";
import { failSpan } from "#src/telemetry/traces/span.js";
import { headersOf, parseTraceparent } from "#src/telemetry/traces/trace-context.js";
import { contextManager, Tracing } from "#src/telemetry/traces/tracing.js";
import { listen } from "../support/listen.js";

provideDefaults({ context: contextManager }, console.warn);

const IDS = `${"a".repeat(32)}-${"b".repeat(16)}`;
const read = (toml) =>
  readTelemetry([
    ConfigValue.parse({ label: "weaver.toml", targets: [], text: `[telemetry]\n${toml}` }, {}).child(
      "telemetry",
    ),
  ]);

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

test("a tracestate that is too long loses its large entries, then its last entries, and keeps its order", () => {
  const passedOn = (entries) =>
    headersOf(parseTraceparent(`00-${IDS}-01`, entries.join(", "))).tracestate?.split(",");
  const entries = (count, length) =>
    Array.from({ length: count }, (_, index) => `k${index}=`.padEnd(length, "v"));
  expect(passedOn([`large=${"v".repeat(200)}`, ...entries(6, 100)])).toEqual(entries(5, 100));
  expect(passedOn(entries(40, 5))).toEqual(entries(32, 5));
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
  const request = tracing.startEntrySpan(newSampler(tracing.sampling), parent, () => ({
    name: "request",
    scope: "",
  }));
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

test("a request keeps its span in its body's events, and the connection's next request does not inherit the span", async () => {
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

test("a request that is not traced has its baggage, and starts no spans", async () => {
  const tracing = new Tracing({ followParent: true, perSecond: 1e-6 });
  const server = createServer((_, response) => {
    const isTraced = tracing.getTracer("test").startSpan("step").isRecording();
    response.end(`${propagation.getActiveBaggage()?.getEntry("user").value} ${isTraced}`);
  });
  new HttpObserver(new Registry(), tracing, { name: "web", address: "", component: "a.Web" }, 1).attach(
    server,
  );
  const url = await listen(server);
  const ask = async (headers = {}) => (await fetch(url, { headers })).text();
  expect([await ask({ baggage: "user=ann" }), await ask({ baggage: "user=bob" }), await ask()]).toEqual([
    "ann true",
    "bob false",
    "undefined false",
  ]);
});

describe("OpenTelemetry's conventions:", () => {
  async function spanOf(server, ask) {
    const tracing = new Tracing({ followParent: true, perSecond: Infinity });
    const listener = { name: "web", address: "", component: "a.Web" };
    new HttpObserver(new Registry(), tracing, listener, 1).attach(server);
    ask(await listen(server));
    return vi.waitUntil(() => tracing.takeSpans()[0], 20_000);
  }

  test("a server error is recorded by its status code, with no message", async () => {
    const server = createServer((_, response) => response.writeHead(503).end());
    expect(await spanOf(server, (url) => get(url, (response) => response.resume()))).toMatchObject({
      status: "error",
      message: undefined,
      attributes: { "http.response.status_code": 503, "error.type": "503" },
    });
  });

  test("a request that got no response is an error, and has no status code", async () => {
    const server = createServer(({ socket }) => socket.destroy());
    const { status, attributes } = await spanOf(server, (url) => get(url).on("error", () => {}));
    expect([status, attributes["error.type"]]).toEqual(["error", "connection_closed"]);
    expect(Object.keys(attributes)).not.toContain("http.response.status_code");
  });

  test("an unknown HTTP method does not appear in the span's name", async () => {
    const server = http2.createServer((_, response) => response.end());
    const ask = (url) => {
      const session = http2.connect(url);
      const stream = session.request({ ":method": "MINE" }).on("close", () => session.close());
      stream.end().resume();
    };
    expect(await spanOf(server, ask)).toMatchObject({
      name: "HTTP /",
      attributes: { "http.request.method": "_OTHER", "http.request.method_original": "MINE" },
    });
  });

  test("a failed span names the class of its error", () => {
    class SoldOut extends Error {}
    const tracing = new Tracing({ followParent: true, perSecond: Infinity });
    const span = tracing.getTracer("test").startSpan("take");
    failSpan(span, new SoldOut());
    span.end();
    expect(tracing.takeSpans()).toMatchObject([
      { attributes: { "error.type": "SoldOut" }, events: [{ attributes: { "exception.type": "SoldOut" } }] },
    ]);
  });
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

  test("an unknown choice or an invalid number in a variable is ignored, with one warning", () => {
    const warnings = [];
    const warn = (problem) => warnings.push(problem.split(" ")[0]);
    const sampling = (env) => samplingOf(read(""), env, warn);
    expect(sampling({ OTEL_TRACES_SAMPLER: "xray" })).toEqual({ followParent: true, perSecond: 1 });
    expect(sampling({ OTEL_TRACES_SAMPLER: "traceidratio", OTEL_TRACES_SAMPLER_ARG: "5" }).ratio).toBe(1);
    const env = {
      OTEL_SDK_DISABLED: "1",
      OTEL_TRACES_EXPORTER: "console, OTLP",
      OTEL_EXPORTER_OTLP_PROTOCOL: "thrift",
      OTEL_EXPORTER_OTLP_TIMEOUT: "5s",
      OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE: "delta",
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

  test("a header that cannot be sent is refused, and the error does not show its value", () => {
    const env = { OTEL_TRACES_EXPORTER: "otlp", OTEL_EXPORTER_OTLP_HEADERS: "key=hunter2%0A" };
    expect(() => otlpSettings(env, ".")).toThrow(/^OTEL_EXPORTER_OTLP_HEADERS must have (?!.*hunter2)/);
  });

  test("nothing is exported unless a variable turns export on, and a signal's own variable takes precedence", () => {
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
