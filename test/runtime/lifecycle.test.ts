import { pino } from "pino";
import { expect, test } from "vitest";
import { component, start, withContext } from "weaver-ts";
import { appOf, deferred, never, rejection } from "./calls.js";

/** Components that write their starts and stops in one log. */
function logged() {
  const log = [];
  const declare = (name, refs = {}, create = () => {}) =>
    component({
      name: `app.${name}`,
      refs,
      async create(context) {
        log.push(`start ${name}`);
        context.onStop(() => log.push(`stop ${name}`));
        return create(context);
      },
    });
  return { log, declare };
}

test("components start after their refs, and stop before them", async () => {
  const { log, declare } = logged();
  const c = declare("C");
  const b = declare("B", { c });
  const running = await start(appOf([declare("A", { b }), b, c]));
  await running.stop();
  expect(log).toEqual(["start C", "start B", "start A", "stop A", "stop B", "stop C"]);
});

test("a cycle of refs is named, and nothing starts", async () => {
  const { log, declare } = logged();
  const refs = {};
  const a = declare("A", refs);
  refs.b = declare("B", { a });
  await expect(start(appOf([declare("Alone"), a, refs.b]))).rejects.toThrow("cycle: app.A -> app.B -> app.A");
  expect(log).toEqual([]);
});

test.each([
  ["two components of one name", [{}, {}], /two components are named app.A/],
  [
    "two listeners of one name",
    [{ listeners: ["web"] }, { name: "app.B", listeners: ["web"] }],
    /app.A and app.B both .* "web"/,
  ],
  [
    "a ref that an import cycle left undefined",
    [{ refs: { b: undefined } }],
    /app.A: refs.b is not a component/,
  ],
  [
    "a ref outside the app",
    [{ refs: { b: { name: "app.B" } } }],
    /app.A refers to app.B, which is not in the app/,
  ],
  ["options for no method", [{ methods: { gte: {} } }], /methods.gte .* Did you mean "get"/],
  [
    "a misspelled option",
    [{ methods: { get: { idempotant: true } } }],
    /methods.get.idempotant .* Did you mean "idempotent"/,
  ],
  ["a timeout of 0", [{ methods: { get: { timeoutMs: 0 } } }], /methods.get.timeoutMs is 0/],
  [
    "a routeBy that is a name",
    [{ methods: { get: { routeBy: "user" } } }],
    /app.A: methods.get.routeBy must be a function/,
  ],
  ["a quoted false", [{ methods: { get: { idempotent: "false" } } }], /methods.get.idempotent is a string/],
  ["true for options", [{ methods: { get: true } }], /methods.get must be an object/],
  ["null for options", [{ methods: { get: null } }], /methods.get must be an object/],
  ["an interceptor outside a list", [{ intercept: (_, next) => next() }], /app.A: intercept must be a list/],
  ["an interceptor that is a name", [{ intercept: ["auth"] }], /app.A: intercept must be a list/],
])("%s is refused", async (_, declarations, message) => {
  const components = declarations.map((rest) => component({ name: "app.A", create() {}, ...rest }));
  await expect(start(appOf(components, { "app.A": ["get"] }))).rejects.toThrow(message);
});

test("a create that throws is named with its line, and whatever had started is stopped", async () => {
  const { log, declare } = logged();
  const c = declare("C");
  const b = declare("B", { c }, () => JSON.parse("{"));
  const error = await rejection(start(appOf([declare("A", { b }), b, c])));
  expect(error.message).toMatch(/^app.B failed to start: SyntaxError: .*\n +at .*lifecycle.test.ts:\d+/);
  expect(error.cause).toBeInstanceOf(SyntaxError);
  expect(log).toEqual(["start C", "start B", "stop B", "stop C"]);
});

test("a create that hangs is given up on, and what it opens later is still closed", async () => {
  const { log, declare } = logged();
  const late = deferred();
  const c = declare("C");
  const b = declare("B", { c }, ({ onStop }) => late.promise.then(() => onStop(() => log.push("stop late"))));
  const starting = start(appOf([b, c]), { config: '[serviceweaver]\nstart_timeout = "50ms"' });
  await expect(starting).rejects.toThrow(
    /app.B failed to start: create has not returned after 0.05s.*start_timeout/,
  );
  late.resolve();
  await expect.poll(() => log).toEqual(["start C", "start B", "stop B", "stop C", "stop late"]);
});

test("a create that throws does not wait for another that hangs", async () => {
  const { log, declare } = logged();
  const components = [declare("Slow", {}, never), declare("Bad", {}, () => Promise.reject("no"))];
  await expect(start(appOf(components))).rejects.toThrow("app.Bad failed to start: no");
  expect(log.toSorted()).toEqual(["start Bad", "start Slow", "stop Bad", "stop Slow"]);
});

test("stopping lets a call finish before onStop, and later calls provably do not run", async () => {
  const { log, declare } = logged();
  const go = deferred();
  const a = declare("A", {}, () => ({ get: () => go.promise.finally(() => log.push("returned")) }));
  const running = await start(appOf([a], { "app.A": ["get"] }));
  const [call, stopping] = [running.get(a).get(), running.stop()];
  await new Promise(setImmediate);
  expect(await rejection(running.get(a).get())).toMatchObject({ reason: "unavailable", mayHaveRun: false });
  go.resolve("done");
  await stopping;
  expect([await call, log]).toEqual(["done", ["start A", "returned", "stop A"]]);
});

test("a call or an onStop that hangs or throws is reported, and the rest still stops", async () => {
  const { log, declare } = logged();
  const warnings = [];
  const c = declare("C", {}, ({ onStop }) => onStop(() => Promise.reject("broken")));
  const b = declare("B", { c }, ({ onStop }) => onStop(never));
  const a = declare("A", { b }, () => ({ get: never }));
  const running = await start(appOf([a, b, c], { "app.A": ["get"] }), {
    config: '[serviceweaver]\nstop_timeout = "30ms"',
    logger: pino({}, { write: (line) => warnings.push(JSON.parse(line)) }),
  });
  running.get(a).get();
  await running.stop();
  expect(log.slice(3)).toEqual(["stop A", "stop C"]);
  expect(warnings.map(({ component, msg }) => `${component}: ${msg}`)).toEqual([
    "app.A: stopping with 1 unfinished calls after 0.03s (stop_timeout)",
    "app.B: onStop has not finished after 0.03s (stop_timeout)",
    "app.C: onStop failed: broken",
  ]);
});

test("a method may have run, though its own inner call to the same method never did", async () => {
  const nested = () => withContext({ signal: AbortSignal.abort() }, () => running.get(a).get());
  const a = component({ name: "app.A", create: () => ({ get: nested }) });
  const running = await start(appOf([a], { "app.A": ["get"] }));
  const error = await rejection(running.get(a).get());
  await running.stop();
  expect(error).toMatchObject({ mayHaveRun: true, cause: { mayHaveRun: false } });
});
