import { expect, onTestFinished, test } from "vitest";
import { component, start } from "weaver-ts";
import { appOf, never } from "./calls.js";

const answersAll = (handler = {}) =>
  new Proxy({}, { get: (_, key) => async () => `called ${String(key)}`, ...handler });

async function started(create, config = "") {
  const a = component({ name: "app.A", create });
  const running = await start(appOf([a], { "app.A": ["get"] }), { config });
  onTestFinished(() => running.stop());
  return running.get(a);
}

test.each([
  ["answers every property", () => answersAll()],
  ["also says that it has every property", () => answersAll({ has: () => true })],
  ["is the prototype of the result", () => Object.create(answersAll())],
  [
    "throws for an unknown property",
    () => new Proxy({}, { get: (_, key) => (key === "get" ? async () => "called get" : JSON.parse("{")) }),
  ],
])("create may return a Proxy that %s", async (_, create) => {
  expect(await (await started(create)).get()).toBe("called get");
});

test("a thenable is still awaited, even behind a Proxy that answers every property", async () => {
  const promise = Promise.resolve({ get: async () => "resolved" });
  const forwarding = new Proxy(promise, { get: (_, key) => promise[key]?.bind(promise) ?? never });
  expect(await (await started(() => forwarding)).get()).toBe("resolved");
});

test("an async create that returns such a Proxy fails with the remedy", async () => {
  await expect(started(async () => answersAll(), '[serviceweaver]\nstart_timeout = "20ms"')).rejects.toThrow(
    /^app.A failed to start: create has not returned .*onActive.* if \(key === "then"\) return undefined/,
  );
});
