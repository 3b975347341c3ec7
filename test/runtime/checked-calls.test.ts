// The checks that `weaver dev` makes of colocated calls.
import { setImmediate as tick } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { component, StatusError, withContext } from "weaver-ts";
import { defineApp } from "weaver-ts/gen/v1";
import { DEFAULT_LIMITS } from "#src/config/limits.js";
import { callChecker } from "#src/runtime/checks/checked-stub.js";
import { findChange, findMutation } from "#src/runtime/checks/differences.js";
import { systemClock, systemRandom } from "#src/runtime/platform.js";
import { Program } from "#src/runtime/program.js";
import { Runtime } from "#src/runtime/runtime.js";
import { deferred, readAll, rejection } from "./calls.js";

const optional = (no, key, type) => ({ no, key, type, absent: "omitted" });
const TYPES = {
  NoFields: { kind: "object", fields: [] },
  Cart: {
    kind: "object",
    fields: [
      { no: 1, key: "items", type: "string", repeated: "list" },
      optional(2, "count", "int32"),
      optional(3, "weight", "float"),
      optional(4, "at", "date"),
      optional(5, "photo", "bytes"),
      optional(6, "inner", "Cart"),
      optional(7, "extra", "google.protobuf.Value"),
    ],
  },
};
const [CART, CARTS] = [optional(1, "cart", "Cart"), { no: 1, key: "carts", type: "Cart", stream: true }];
const METHODS = [
  { name: "put", params: [CART], result: optional(1, "result", "Cart") },
  { name: "drop", params: [CART] },
  { name: "watch", params: [CART], result: { ...CARTS, key: "result" } },
  { name: "upload", params: [CARTS] },
];

/** Runs `api` as shop.Back, and returns the ref that shop.Front has to it. */
async function checked(api, { errors = [], limits = DEFAULT_LIMITS } = {}) {
  const warnings: string[] = [];
  const made = { warnings };
  const back = component({ name: "shop.Back", errors, create: () => api });
  const front = component({
    name: "shop.Front",
    refs: { back },
    create: ({ refs }) => void Object.assign(made, refs),
  });
  const components = [
    { name: back.name, declaration: () => back, methods: METHODS, errors: errors.map(() => "NoFields") },
    { name: front.name, declaration: () => front, methods: [] },
  ];
  const program = Program.of(defineApp({ root: ".", entry: "main.ts", types: TYPES, components }));
  const warn = (_, problem) => warnings.push(problem);
  const runtime = new Runtime({
    ...{ program, limits, clock: systemClock, random: systemRandom, hosted: program.order, warn },
    provide: () => ({}),
    wrapLocalRef: callChecker({ errors: program.errors, limitsOf: () => limits, warn }),
  });
  onTestFinished(() => runtime.stop());
  await runtime.start();
  return made;
}

const echo = { put: async (cart) => cart };
const cart = (fields = {}) => ({ items: ["tea"], ...fields });
const saying = (text) => [expect.stringContaining(text)];

class Row {
  items = [];
}
class Entity extends Row {
  save() {}
}
const cyclic = cart();
cyclic.inner = cyclic;

test.each([
  [cart({ count: 1.5 }), "cart.count is 1.5, not a 32-bit integer. Across processes, the call fails."],
  [{}, "cart.items is undefined, not an array"],
  [cart({ extra: { at: new Date(0) } }), "cart.extra.at is 1970-01-01T00:00:00.000Z, not JSON"],
  [cyclic, "cart.inner refers back to a value that holds it"],
  [cart({ inner: cart({ secret: 1 }) }), "cart.inner.secret is not in the declared type"],
  [
    new Entity(),
    "cart is an instance of Entity, and across processes it arrives as a plain object, without methods such as save",
  ],
  [{ items: Object.assign([], { total: 9 }) }, "cart.items.total is a property of a collection"],
])(
  "a value that would be refused or changed is passed on as it is, with one warning: %#",
  async (value, text) => {
    const { back, warnings } = await checked(echo);
    for (const _ of [1, 2]) expect(await back.put(value)).toBe(value);
    expect(warnings).toEqual(saying(`shop.Back.put, called by shop.Front: ${text}`));
  },
);

test("a result, a streamed result and a streamed argument are checked, and so is the size", async () => {
  const bad = cart({ count: "1" });
  async function* stream() {
    yield* [cart(), bad, bad];
  }
  const api = { put: async () => bad, watch: stream, upload: readAll, async drop() {} };
  const { back, warnings } = await checked(api, { limits: { ...DEFAULT_LIMITS, maxMessageBytes: 100 } });
  await back.put();
  expect((await readAll(back.watch())).items[1]).toBe(bad);
  expect((await back.upload(stream())).items[2]).toBe(bad);
  await back.drop(cart({ photo: Buffer.alloc(200) }));
  expect(warnings.map((text) => text.replace(", called by shop.Front", ""))).toEqual([
    ...saying("put: result.count is '1'"),
    ...saying("watch: result.count is '1'"),
    ...saying("upload: carts.count is '1'"),
    ...saying("drop: the request is 211 bytes, and the limit is 100"),
  ]);
});

test("ordinary values get no warning", async () => {
  const { back, warnings } = await checked({ ...echo, drop: async () => new Map() });
  let reads = 0;
  const values = [
    undefined,
    new Row(),
    Object.freeze(cart({ count: -0, weight: 0.1, at: new Date(), photo: Buffer.from("a") })),
    Object.assign(Object.create(null), cart({ count: undefined, unset: undefined, [Symbol()]: 1 })),
    cart({ extra: { a: undefined, b: [Number.NaN, null] } }),
    Object.defineProperty(cart(), "count", { enumerable: true, get: () => reads++ }),
  ];
  // `map` passes an index and the array too.
  await Promise.all([...values.map(back.put), ...values.map(back.drop)]);
  expect(warnings).toEqual([]);
});

test.each([
  ["at once", async (given) => void given.items.push("mug"), "cart.items"],
  ["after an await", (given) => tick().then(() => void given.at.setTime(5)), "cart.at"],
  [
    "in a timer",
    (given) => new Promise((done) => setTimeout(() => done(void given.photo.fill(1)))),
    "cart.photo",
  ],
  ["and throws", async (given) => Promise.reject(delete given.at), "cart.at"],
  ["to what its type forbids", async (given) => void Object.assign(given, { items: null }), "an argument"],
])("a method that changes its argument %s gets one warning", async (_, put, path) => {
  const { back, warnings } = await checked({ put });
  for (const _ of [1, 2]) await back.put(cart({ at: new Date(0), photo: Buffer.alloc(1) })).catch(() => {});
  expect(warnings).toEqual(saying(`the method changed ${path}. Across processes it gets a copy`));
});

test("a change is found in a stream's argument, in a streamed item and in a large argument", async () => {
  const { back, warnings } = await checked({
    async *watch(given) {
      yield cart();
      given.count = 2;
    },
    async upload(carts) {
      for await (const each of carts) each.items[0] = "mug";
    },
    drop: (given) => tick().then(() => given.photo.fill(1)),
  });
  await readAll(back.watch(cart()));
  await back.upload(ReadableStream.from([cart()]));
  await back.drop(cart({ photo: Buffer.alloc(3 * 2 ** 20) }));
  expect(warnings).toEqual(
    ["cart.count", "carts.items[0]", "cart.photo"].flatMap((path) => saying(`changed ${path}.`)),
  );
});

test("a method is not blamed for what its caller or another method does to the argument", async () => {
  const gate = deferred();
  const { back, warnings } = await checked({
    put: () => gate.promise.then(() => tick()),
    drop: async (given) => void given.items.push("by drop"),
    async *watch() {
      yield* [cart(), cart()];
    },
    upload: readAll,
  });
  const shared = cart({ count: 0 });
  const pending = back.put(shared);
  shared.count++;
  await tick();
  shared.count++;
  await back.drop(shared);
  gate.resolve();
  await pending;
  for await (const _ of back.watch(shared)) shared.count++;
  await back.upload(
    (async function* () {
      for (; shared.count < 8; shared.count++) yield shared;
    })(),
  );
  expect(warnings).toEqual(saying("shop.Back.drop"));
});

class Listed extends Error {}
class Unlisted extends Listed {}
class Sealed extends Error {
  #code = 1;
  getCode() {
    return this.#code;
  }
}

test.each([
  [
    new Unlisted(),
    "it threw Unlisted, which no component lists, so across processes it arrives as Listed and instanceof Unlisted is false. Add Unlisted to the errors of shop.Back.",
  ],
  [new Row(), "it threw an instance of Row, which across processes arrives as a plain object"],
  [new Sealed(), "it threw Sealed, whose method getCode uses a #private member"],
  [
    Object.assign(new Listed(), { rows: [new Row()] }),
    "it threw Listed, whose field rows[0] is an instance of Row",
  ],
])("an error that would not arrive whole is thrown as it is, with one warning: %#", async (error, text) => {
  const { back, warnings } = await checked(
    { put: () => Promise.reject(error) },
    { errors: [Listed, Sealed] },
  );
  for (const _ of [1, 2]) expect(await rejection(back.put())).toBe(error);
  expect(warnings).toEqual(saying(text));
});

test("an unlisted error in mid-stream gets a warning, after the items before it", async () => {
  const error = new Listed();
  const { back, warnings } = await checked({
    async *watch() {
      yield cart();
      throw error;
    },
  });
  expect(await readAll(back.watch())).toEqual({ items: [cart()], error });
  expect(warnings).toEqual(saying("shop.Back.watch, called by shop.Front: it threw Listed"));
});

test("ordinary errors get no warning", async () => {
  const signal = AbortSignal.abort();
  const errors = [
    new Listed(),
    new TypeError(),
    new StatusError("NOT_FOUND", ""),
    signal.reason,
    "text",
    { a: 1 },
  ];
  errors.push(await rejection(tick(0, { signal })), await rejection((async () => new URL(""))()));
  const { back, warnings } = await checked({ put: () => Promise.reject(errors.pop()) }, { errors: [Listed] });
  while (errors.length > 0) await rejection(back.put());
  expect(await rejection(withContext({ signal }, () => back.put()))).toMatchObject({ reason: "cancelled" });
  expect(warnings).toEqual([]);
});

test("a stream starts at its first pull, and leaving it closes the producer", async () => {
  const log = [];
  const { back } = await checked({
    async *watch() {
      try {
        yield cart({ count: log.push("started") });
      } finally {
        log.push("closed");
      }
    },
  });
  const stream = back.watch();
  await tick();
  expect(log).toEqual([]);
  for await (const _ of stream) break;
  expect(log).toEqual(["started", "closed"]);
  await expect(back.upload([])).rejects.toThrow("is not an AsyncIterable");
});

test("instances of a value class are compared as the class compares them", () => {
  class Money {
    constructor(cents, currency, cachedText = undefined) {
      Object.assign(this, { cents, currency, cachedText });
    }
  }
  class Amount {
    #text;
    constructor(text) {
      this.#text = text;
    }
    equals(other) {
      return Number(this.#text) === Number(other.#text);
    }
    toString() {
      return this.#text;
    }
  }
  const change = (sent, received) => findChange("price", { net: sent }, { net: received });
  expect(change(new Money(1, "EUR", "€0.01"), new Money(1, "EUR"))).toBeUndefined();
  expect(change(new Amount("1.0"), new Amount("1"))).toBeUndefined();
  expect(change(new Amount("NaN"), new Amount("NaN"))).toBeUndefined();
  expect(change(new Money(1, "EUR"), new Money(1, "USD"))).toMatch(
    /^price.net is Money .*EUR.* arrives as .*USD/,
  );
  expect(change(new Amount("1.25"), new Amount("1"))).toMatch(/is Amount '1.25', .* arrives as Amount '1'/);
  expect(change(new (class Tip extends Amount {})("1"), new Amount("1"))).toMatch(
    /Tip, .* its base class Amount/,
  );
  const [before, after] = ["1", "2"].map((text) => ({ net: new Amount("5"), tax: new Amount(text) }));
  expect(findMutation("price", before, after, after)).toBe("price.tax");
});
