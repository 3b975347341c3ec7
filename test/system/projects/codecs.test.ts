// `codec`, with the classes of test/fixtures/codecs and with those of real packages.
import { readFileSync } from "node:fs";
import path from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { type App, codec, connect } from "weaver-ts";
import { simulate, workload } from "weaver-ts/sim";
import { startTest } from "weaver-ts/testing";
import { methodForms } from "#src/replica/json-call.js";
import { Program } from "#src/runtime/program.js";
import { JsonValues } from "#src/schema/json-values.js";
import { Till, TooDear } from "../../fixtures/codecs/src/main.js";
import { GiftSku, Level, Link, Money, Route, Sku, Tagged, Tree } from "../../fixtures/codecs/src/values.js";
import { typeCheck } from "../../support/docs-page.js";
import { fixtureApp, fixtureConfig } from "../../support/fixture.js";
import { buf, compileProtos, generateIn, methodsOf, refusal } from "../../support/generated.js";
import { emptyProject, install, packInto } from "../../support/packed.js";
import { succeed } from "../../support/programs.js";
import { CONFIG, project } from "../../support/project.js";

const DIR = path.dirname(fixtureConfig("codecs"));
const [TEA, ZERO, HOME] = [new Sku("tea"), new Level(0), new URL("https://example.com/a?b#c")];
let app: App;

// Equality does not look at private fields.
expect.addEqualityTesters([
  (a, b) => (a instanceof Money ? b instanceof Money && a.cents === b.cents : undefined),
]);

beforeAll(async () => {
  app = await fixtureApp("codecs");
});

const echoOf = (name: string) => methodsOf(app)[`shop.Echo.${name}`];

/** Each method of shop.Echo, the protobuf type of its parameter, and values to send. */
const ROWS = [
  ["money", "Money", [Money.of(5), Money.of(0)]],
  ["level", "double", [new Level(1.5), ZERO]],
  ["levels", "repeated double", [[], [ZERO, new Level(2)]]],
  [
    "optional",
    "EchoOptionalValue",
    [{ sku: null }, { level: ZERO, sku: new Sku(""), price: null }, { sku: TEA, price: Money.of(1) }],
  ],
  ["set", "repeated string", [new Set([TEA])]],
  ["record", "map<string, EchoRecordValueList>", [{ a: [Money.of(1)], b: [] }]],
  ["map", "map<string, double>", [new Map([[TEA, ZERO]])]],
  ["pairs", "repeated EchoPairsValuePair", [new Map([[Money.of(1), new Route([TEA])]])]],
  ["tuple", "EchoTupleValue", [[TEA], [TEA, ZERO, ZERO]]],
  ["union", "EchoUnionValue", [TEA, new GiftSku("mug"), Money.of(2), "tea", { text: "tea" }, [TEA]]],
  ["url", "string", [HOME]],
  ["nodeUrl", "string", [HOME]],
  ["link", "string", [new Link(HOME)]],
  ["route", "repeated string", [new Route([]), new Route([TEA, TEA])]],
  ["vector", "repeated double", [Float64Array.of(1, 0.5)]],
  ["tree", "repeated TreeList", [new Tree([new Tree([new Tree([])]), new Tree([])])]],
  ["generic", "string", [new Tagged("id")]],
  ["readonly", "string", [TEA]],
  ["branded", "string", [TEA]],
];

describe("a value with a codec", () => {
  test.each(ROWS)("in %s is sent as %s, and arrives as an instance", (name, type, values) => {
    const { request, response } = echoOf(name);
    for (const value of values) {
      expect(request.decode(request.encode([value]))).toStrictEqual([value]);
      expect(response.decode(response.encode(value))).toStrictEqual(value);
    }
    const proto = readFileSync(path.join(DIR, "proto/shop/v1/shop.proto"), "utf8");
    const rpc = name[0].toUpperCase() + name.slice(1);
    expect(proto).toContain(`message EchoService${rpc}Request {\n  ${type} value = 1;`);
  });

  test.each(ROWS.filter(([name]) => name !== "union"))(
    "in %s is read from the JSON of its wire form",
    (name, _, values) => {
      const { schema, converters } = Program.of(app);
      const json = new JsonValues(schema.types, converters);
      const { params } = schema.components[0].methods.find((method) => method.name === name);
      const { request, wire } = echoOf(name);
      for (const value of values) {
        const text = JSON.stringify(json.write(wire.request.decode(request.encode([value]))));
        expect(json.readAll(params, JSON.parse(text))).toStrictEqual([value]);
      }
    },
  );

  test("has the example of its wire form", () => {
    const examples = Object.fromEntries(
      methodForms(Program.of(app)).map(({ method, example }) => [method, example]),
    );
    expect(examples).toMatchObject({
      "shop.Till.buy": ["", { cents: 0 }],
      "shop.Echo.link": ["https://example.com/"],
    });
  });

  test("leaves .proto files that buf accepts, with one message for the class", () => {
    expect(buf(DIR, "lint", "proto")).toEqual({ code: 0, output: "" });
    const money = compileProtos(path.join(DIR, "proto")).getMessage("shop.v1.Money");
    expect(money.fields.map(({ name }) => name)).toEqual(["cents"]);
  });

  test.each([
    [
      "record",
      { a: [Money.of(13)] },
      'value.a[0] cannot be encoded: encode of the codec default in src/values.ts threw "unlucky"',
    ],
    ["money", Money.of(0.5), "value (encoded).cents is 0.5, not a 32-bit integer"],
    ["level", { value: 1 }, "value is { value: 1 }, not an instance of Level"],
    ["counter", null, "value is null, not an instance of Counter"],
    ["level", new (class Level {})(), /another class of that name, as when a package is loaded twice/],
    ["author", { name: "Ada" }, /^value.books is undefined, not an array. If it is a relation .* "ORM rows"/],
    [
      "author",
      { name: "", books: [{ title: "" }] },
      /^value.books\[0\].author is undefined, not an object. If/,
    ],
  ])("in %s is refused by the sender with its path: %o", (name, value, message) => {
    expect(refusal(() => echoOf(name).request.encode([value]))).toMatch(message);
  });

  test.each([
    [
      "money",
      { cents: -1 },
      'value cannot be decoded: decode of the codec default in src/values.ts threw "a debt"',
    ],
    ["url", "", 'value cannot be decoded: decode of the URL codec threw "Invalid URL"'],
    [
      "counter",
      0,
      "decode of the codec counters in src/values.ts returned undefined, not an instance of Counter",
    ],
  ])("in %s is refused by the receiver with its path: %o", (name, data, message) => {
    const { request, wire } = echoOf(name);
    expect(refusal(() => request.decode(wire.request.encode([data])))).toContain(message);
  });

  test("that an error holds does not lose the error when its codec throws", () => {
    const { errors } = Program.of(app);
    for (const [cents, reason] of [
      [13, "unlucky"],
      [-1, "a debt"],
    ]) {
      const error = errors.decode(errors.encode(new TooDear(Money.of(cents))), "buy");
      expect(error).toBeInstanceOf(TooDear);
      expect(error.message).toMatch(
        new RegExp(`^too dear \\(fields of this error were lost: price .*${reason}`),
      );
    }
  });
});

async function useTill(till, errorClass) {
  expect(await till.buy(TEA, Money.of(5))).toEqual(Money.of(5));
  const error = await till.buy(TEA, Money.of(500)).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(errorClass);
  expect(error.price).toEqual(Money.of(500));
  async function* rest() {
    yield* [Money.of(0), Money.of(2)];
  }
  const scanned = [];
  for await (const item of till.scan(Money.of(1), rest())) scanned.push(item);
  expect(scanned).toEqual([1, 0, 2].map(Money.of));
  await expect(till.buy(TEA, Money.of(13))).rejects.toMatchObject({
    name: "TypeError",
    message: expect.stringMatching(/^shop.Till.buy: price cannot be encoded: /),
    cause: { message: "unlucky" },
  });
  await expect(till.buy(TEA, Money.of(-1))).rejects.toThrow(/price cannot be decoded: .* threw "a debt"/);
}

test.each(["local", "rpc", "multi"])(
  "routed calls, streams and errors carry instances in the mode %s",
  async (mode) => {
    const running = await startTest(app, { mode, components: [Till] });
    onTestFinished(() => running.stop());
    await useTill(running.get(Till), TooDear);
  },
);

test("the simulator carries instances, and its history shows their wire form", async () => {
  const buying = workload("buying", (sim) => {
    const till = sim.get(Till);
    sim.op("buy", [], async () => {
      expect(await till.buy(TEA, Money.of(5))).toEqual(Money.of(5));
      await till.buy(TEA, Money.of(-1));
    });
  });
  const options = { components: [Till], faults: false, graveyard: false, executions: 1 };
  const failure = await simulate(app, buying, options).catch((error) => error);
  expect(failure.message).toContain('buy returns {"cents":5}');
  expect(failure.message).toContain('buy("tea", {"cents":-1})');
  expect(failure.message).toContain('threw "a debt"');
});

test("a deployment serves a generated client and weaver call", async () => {
  const shop = project().copy("codecs");
  const { status } = await shop.foreground("deploy");
  const generated = await import(path.join(DIR, "src/weaver.client.ts"));
  expect(Object.keys(generated.app["~definition"].codecs)).toEqual(["Money", "Sku"]);
  const client = connect(generated.app, status.grpc);
  onTestFinished(() => client.close());
  await useTill(client.get(generated.Till), generated.TooDear);

  const buy = (price: string) => shop.weaver("call", "shop.Till.buy", `["tea", ${price}]`);
  expect(JSON.parse((await buy('{"cents": 5}')).stdout)).toEqual({ cents: 5 });
  expect((await buy('{"cents": 500}')).all).toMatch(/too dear.*"cents": ?500/s);
  expect((await buy('{"cents": -1}')).all).toMatch(/price cannot be decoded: .* threw "a debt"\.\n$/);
});

describe("the generator", () => {
  const source = (params: string, wire = "String(id.value)") => `
    import { codec, component } from "weaver-ts";
    class Id { constructor(readonly value: number) {} next() { return this.value + 1; } }
    export const ids = codec(Id, { decode: (wire) => new Id(Number(wire)), encode: (id) => ${wire} });
    export const A = component({ name: "shop.A", create: () => ({ async get(${params}) {} }) });`;

  test("guards an exposed method by what is on the wire", () => {
    const shop = project();
    const change = (...args: [string, string?]) => {
      shop.write({ "src/main.ts": source(...args) });
      return generateIn(shop, { expose: ["shop.A"] });
    };
    expect(change("id: string, other?: Id").notes).toEqual([
      expect.stringContaining("Move the codec to a module"),
    ]);
    expect(change("id: Id, other?: Id").changed).not.toContain(shop.path("proto/shop/v1/shop.proto"));
    expect(() => change("id: Id, other?: Id", "id.value")).toThrow("id changed from string to double");
    expect(() => change("id: Id, other: Id")).toThrow("other is now required");
    expect(() => change("id: Id, other?: Id, added: Id")).toThrow("added is now required");
  });

  test("writes format 2 only if a codec is used, so that an earlier library refuses only that", () => {
    const shop = project();
    for (const [params, format] of [
      ["id: string", 1],
      ["id: Id", 2],
    ]) {
      shop.write({ "src/main.ts": source(params) });
      generateIn(shop);
      expect(shop.read("src/weaver.gen.ts")).toContain(`format: ${format},`);
    }
  });

  test("refuses a class at the user's line, and not in a file that a tool wrote", () => {
    const shop = project({
      "src/rows.ts": "/* Generated. Do not edit. */\nexport interface Row { pattern: RegExp }",
      "src/main.ts": `import { component } from "weaver-ts";\nimport type { Row } from "./rows.js";
        export const A = component({ name: "shop.A", create: () => ({ async put(row: Row) {} }) });`,
    });
    expect(() => generateIn(shop)).toThrow(/^src\/main.ts:3:\d+: shop.A.put: parameter row.pattern /);
  });
});

test("a codec that is gone since the last generate is reported at start-up", () => {
  const codecs = { Sku: { type: "Sku", source: "skus in src/values.ts", codec: () => undefined } };
  expect(() => Program.of({ "~definition": { components: [], types: {}, codecs } })).toThrow(
    /^The codec skus in src\/values.ts is not where it was.*Run "weaver generate"/,
  );
});

test("codec names the argument that is wrong", () => {
  expect(() => codec(undefined, {})).toThrow("its first argument is undefined. Import the class as a value");
  expect(() => codec(Sku, { encode: String })).toThrow("decode must be a function. Write codec(Sku, ");
  expect(() => codec({ encode: String, decode: String })).toThrow("is must be a function");
});

const PACKAGES = [
  "decimal.js@10",
  "@prisma/client@6",
  "bson@6",
  "temporal-polyfill@1",
  "luxon@3",
  "@types/luxon@3",
  "dayjs@1",
];
const IMPORTS = `
  import * as Prisma from "@prisma/client/runtime/library";
  import { ObjectId } from "bson";
  import dayjs, { type Dayjs } from "dayjs";
  import { Decimal } from "decimal.js";
  import { DateTime } from "luxon";
  import { Temporal } from "temporal-polyfill";`;
const REAL_APP = `${IMPORTS}
  import { component } from "weaver-ts";
  import "./codecs.js";
  const row = () => ({
    decimal: new Decimal("0.1000000000000000000000001"),
    prisma: [new Prisma.Decimal("2.5")],
    id: new ObjectId("0123456789abcdef01234567"),
    date: Temporal.PlainDate.from("2030-01-31"),
    luxon: DateTime.fromISO("2030-01-31T12:00", { zone: "Asia/Tokyo" }),
    day: dayjs(1234),
  });
  export const Echo = component({
    name: "shop.Echo",
    create: () => ({ async echo(value: ReturnType<typeof row>) { return value; } }),
  });
  export const Caller = component({
    name: "shop.Caller",
    refs: { echo: Echo },
    create: ({ refs }) => ({
      async check() {
        const { decimal, prisma, id, date, luxon, day } = await refs.echo.echo(row());
        return [decimal.toFixed(), prisma[0].times(2).toFixed(), id.toHexString(), date.add({ days: 1 }).month, luxon.zoneName, day.valueOf()].join();
      },
    }),
  });`;

test("the codecs that refusals suggest for real packages work across processes, in ESM and CommonJS", async () => {
  const shop = emptyProject();
  await install(shop, await packInto(shop));
  await succeed("npm", ["install", "--ignore-scripts", ...PACKAGES], { cwd: shop.dir, env: shop.env });
  const config = `${CONFIG}replicas = { "shop.Echo" = 1, "shop.Caller" = 1 }\n`;
  shop.write({ "weaver.toml": config, "src/main.ts": REAL_APP, "src/codecs.ts": "" });
  const lines = (await shop.weaver("generate")).stderr.trimEnd().split("\n");
  expect(lines.map((line) => /^(src\/main.ts:| {2}export const )/.exec(line)?.[1])).toEqual(
    Array(6).fill(["src/main.ts:", "  export const "]).flat(),
  );
  const suggested = lines.filter((line) => line.startsWith(" ")).join("\n");
  shop.write({ "src/codecs.ts": `${IMPORTS}\nimport { codec } from "weaver-ts";\n${suggested}` });
  await typeCheck(shop);
  for (const type of ["module", "commonjs"]) {
    shop.write({ "package.json": JSON.stringify({ ...JSON.parse(shop.read("package.json")), type }) });
    await shop.foreground("deploy");
    expect(JSON.parse((await shop.weaver("call", "shop.Caller.check")).stdout)).toBe(
      "0.1000000000000000000000001,5,0123456789abcdef01234567,2,Asia/Tokyo,1234",
    );
    await shop.stopAll();
  }
});
