// Telemetry as the tools that teams have read it: promtool, and OpenTelemetry's own messages.
import { spawnSync } from "node:child_process";
import path from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { freePort, succeed } from "../support/programs.js";
import { launch, REPO } from "../support/project.js";
import { python, pythonStubs } from "../support/python.js";
import { deployShop, request, shopProject, sumOf, traceparent, valuesOf } from "../support/shop.js";

const TRACE_ID = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER = `
import sys, grpc
from shop.v1 import shop_pb2, shop_pb2_grpc
orders = shop_pb2_grpc.OrdersServiceStub(grpc.insecure_channel(sys.argv[1]))
orders.Place(shop_pb2.OrdersServicePlaceRequest(item="mug"), metadata=[("traceparent", sys.argv[2])])
`;

async function deployed(config, env = {}) {
  const shop = shopProject(config, env);
  onTestFinished(() => shop.remove(), 60_000);
  return { shop, status: await deployShop(shop) };
}

const hex = (base64) => Buffer.from(base64, "base64").toString("hex");
const attributesOf = ({ attributes }) =>
  Object.fromEntries(attributes.map(({ key, value }) => [key, Object.values(value)[0]]));

test.each(["http/protobuf", "grpc"])(
  "over %s, one trace spans a Python caller and three processes",
  async (protocol) => {
    const receiver = launch(await python(), [path.join(REPO, "test/support/otlp_receiver.py")]);
    onTestFinished(() => void receiver.child.kill());
    const printed = () => (receiver.output().match(/^\{.*\n/gm) ?? []).map((line) => JSON.parse(line));
    await expect.poll(printed, { timeout: 60_000 }).toHaveLength(1);
    const { shop, status } = await deployed('[grpc]\naddress = "127.0.0.1:0"\nexpose = ["shop.Orders"]', {
      OTEL_EXPORTER_OTLP_ENDPOINT: `http://127.0.0.1:${printed()[0][protocol]}`,
      OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
      OTEL_EXPORTER_OTLP_HEADERS: "team=checkout",
      OTEL_EXPORTER_OTLP_COMPRESSION: "gzip",
      OTEL_RESOURCE_ATTRIBUTES: "deployment.environment.name=test",
    });
    await pythonStubs(shop.path("proto"), shop.path("python"));
    const startMs = Date.now();
    await succeed(await python(), ["-c", CALLER, status.grpc, traceparent(TRACE_ID)], {
      cwd: shop.path("python"),
    });
    await request(status.listeners.web, "/order?item=gone", { traceparent: traceparent("e".repeat(32)) });
    await request(status.metrics, "/metrics");
    // Stopping exports what is left.
    await shop.weaver("stop");
    await expect.poll(() => printed().some((line) => line.resourceMetrics)).toBe(true);
    const requests = printed().slice(1);
    expect(requests).toMatchObject(requests.map(() => ({ team: "checkout", unknownBytes: 0 })));

    const all = requests
      .flatMap(({ resourceSpans = [] }) => resourceSpans)
      .flatMap(({ resource, scopeSpans }) =>
        scopeSpans.flatMap(({ spans }) =>
          spans.map((span) => ({ ...span, resource: attributesOf(resource) })),
        ),
      );
    const spans = all.filter(({ traceId }) => hex(traceId) === TRACE_ID);
    const chain = [spans.find(({ parentSpanId }) => hex(parentSpanId) === "00f067aa0ba902b7")];
    while (chain.length < spans.length)
      chain.push(spans.find(({ parentSpanId }) => parentSpanId === chain.at(-1).spanId));
    expect(
      chain.map((span) => `${attributesOf(span)["weaver.component"]} ${span.kind} ${span.name}`),
    ).toEqual([
      "weaver-gateway SPAN_KIND_SERVER shop.Orders.place",
      "weaver-gateway SPAN_KIND_CLIENT shop.Orders.place",
      "shop.Orders SPAN_KIND_SERVER shop.Orders.place",
      "shop.Orders SPAN_KIND_INTERNAL reserve",
      "shop.Orders SPAN_KIND_CLIENT shop.Stock.take",
      "shop.Stock SPAN_KIND_SERVER shop.Stock.take",
    ]);
    expect(new Set(spans.map(({ resource }) => resource["process.pid"])).size).toBe(3);
    expect(chain[0].resource).toMatchObject({
      "service.name": "shop",
      "service.version": status.version,
      "deployment.environment.name": "test",
    });
    const times = [startMs, chain[0].startTimeUnixNano / 1e6, chain[0].endTimeUnixNano / 1e6, Date.now()];
    expect(times).toEqual(times.toSorted((a, b) => a - b));
    expect(all.find(({ name, status }) => name === "shop.Stock.take" && status)).toMatchObject({
      status: { code: "STATUS_CODE_ERROR", message: "gone is sold out" },
      events: [{ name: "exception" }],
    });

    const { scopeMetrics } = requests.findLast((line) => line.resourceMetrics).resourceMetrics[0];
    const named = (wanted) =>
      scopeMetrics.flatMap(({ metrics }) => metrics).find(({ name }) => name === wanted);
    expect(named("shop.orders").sum).toMatchObject({
      isMonotonic: true,
      aggregationTemporality: "AGGREGATION_TEMPORALITY_CUMULATIVE",
      dataPoints: [{ asDouble: 1 }],
    });
    const take = named("serviceweaver_method_bytes_request").histogram.dataPoints.find(
      (point) => attributesOf(point).method === "take",
    );
    expect(take).toMatchObject({ count: "2", sum: 11 });
    expect([take.explicitBounds.slice(0, 4), take.bucketCounts.slice(0, 4)]).toEqual([
      [1, 2, 5, 10],
      ["0", "0", "1", "1"],
    ]);
  },
);

test("promtool objects to nothing but Go's names, whatever users call their metrics", async () => {
  const port = await freePort();
  const { shop, status } = await deployed(
    `[multi]\nmax_calls_in_flight = 2\ntelemetry.metrics_address = ${port}`,
  );
  expect(status.metrics).toBe(`127.0.0.1:${port}`);
  const scrape = async () => (await request(status.metrics, "/metrics")).body;
  const order = async (item) => (await request(status.listeners.web, `/order?item=${item}`)).status;
  expect((await shop.weaver("call", "shop.Orders.measureBadly")).code).toBe(0);

  expect(await order("fatal")).toBe(200);
  expect(sumOf(await scrape(), "serviceweaver_method_retries_total", { method: "take" })).toBeGreaterThan(0);
  const held = [order("held"), order("held")];
  await expect
    .poll(async () => sumOf(await scrape(), "serviceweaver_method_count", { method: "take" }))
    .toBe(3);
  expect([await order("mug"), await order("mug"), await order("mug")]).toEqual([503, 503, 503]);
  shop.write({ released: "" });
  await Promise.all(held);

  const text = await scrape();
  expect(sumOf(text, "serviceweaver_method_shed_total", { method: "place" })).toBe(3);
  expect(valuesOf(text, "twin_a_total")).toEqual([2]);
  const { stderr, error } = spawnSync("promtool", ["check", "metrics"], { input: text, encoding: "utf8" });
  expect(error).toBeUndefined();
  const objections = stderr.trim().split("\n");
  const goNames =
    /^serviceweaver_(method|method_error|http_request|http_error)_count .*"_(total|count)" suffix$/;
  // The names that were made to tell two metrics called "clash" apart are no fault of the format.
  expect(
    objections.filter((line) => !goNames.test(line) && !/^clash\w+ .*(suffix|type '\w+')$/.test(line)),
  ).toEqual([]);
  expect(objections.filter((line) => goNames.test(line))).toHaveLength(8);
});
