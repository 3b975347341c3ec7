import { afterAll, beforeAll, expect, test } from "vitest";
import type { RunningApp } from "weaver-ts";
import { startTest } from "weaver-ts/testing";
import { app } from "./src/weaver.gen.js";

const config = `
["orders.Api"]
priceCents = { mug = 1200, tea = 650 }
["orders.Repository"]
source = "memory"`;

const order = {
  email: "ada@example.com",
  cardToken: "tok_visa",
  items: [
    { sku: "mug", quantity: 2 },
    { sku: "tea", quantity: 1 },
  ],
};

let running: RunningApp;
beforeAll(async () => {
  // This mode runs every idempotent method twice, so it checks that they are.
  running = await startTest(app, { mode: "rpc", config });
});
afterAll(() => running.stop());

async function send(path: string, init?: RequestInit) {
  const response = await fetch(`http://${running.address("api")}${path}`, init);
  return { status: response.status, body: (await response.json()) as Record<string, unknown> };
}

function post(key: string, body: object | string) {
  const headers = { "content-type": "application/json", "idempotency-key": key };
  const text = typeof body === "string" ? body : JSON.stringify(body);
  return send("/api/orders", { method: "POST", headers, body: text });
}

test("an order is priced, charged and confirmed, and can be read back", async () => {
  const { status, body } = await post("first", order);
  expect(status).toBe(201);
  expect(body).toMatchObject({ status: "confirmed", totalCents: 3050, chargedCents: 3050 });
  expect(await send(`/api/orders/${body.id}`)).toEqual({ status: 200, body });
});

test("repeats of a request make one order and one charge", async () => {
  const [first, ...repeats] = await Promise.all([1, 2, 3].map(() => post("repeated", order)));
  expect(first?.body.chargedCents).toBe(3050);
  expect(repeats).toEqual([first, first]);
});

test("a key cannot be used for a different order", async () => {
  await post("taken", order);
  expect(await post("taken", { ...order, email: "bob@example.com" })).toMatchObject({ status: 422 });
});

test("a declined order stays unpaid until another card pays it", async () => {
  const { status, body } = await post("declined", { ...order, cardToken: "tok_declined" });
  expect(status).toBe(402);
  expect((await send(`/api/orders/${body.orderId}`)).body).toMatchObject({
    status: "unpaid",
    chargedCents: 0,
  });
  expect((await post("declined", order)).body).toMatchObject({ id: body.orderId, status: "confirmed" });
});

test.each([
  [{ ...order, email: "ada" }, /^email: /],
  [{ ...order, items: [] }, /^items: /],
  [{ ...order, items: [{ sku: "mug", quantity: 1.5 }] }, /^items\.0\.quantity: /],
  [{ ...order, items: [{ sku: "yacht", quantity: 1 }] }, /^items\.0\.sku: .*"mug"/],
  ["{", /JSON/],
])("a bad order gets a 400 that says why: %j", async (body, why) => {
  expect(await post("bad", body)).toEqual({ status: 400, body: { error: expect.stringMatching(why) } });
});

test.each([crypto.randomUUID(), "%00"])("an unknown order is a 404", async (id) => {
  expect((await send(`/api/orders/${id}`)).status).toBe(404);
});
