// Real observability SDKs, started by the app. The project has @opentelemetry/api 1.9, and weaver-ts has a
// newer copy of its own.
import { renameSync, rmSync, symlinkSync } from "node:fs";
import { Client, credentials, Metadata } from "@grpc/grpc-js";
import { buildSync } from "esbuild";
import { afterAll, afterEach, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { TraceReader } from "#src/telemetry/traces/trace-reader.js";
import { succeed } from "../../support/programs.js";
import { launch, Project, REPO } from "../../support/project.js";
import { request, sumOf, traceparent } from "../../support/shop.js";

const dependencies = {
  "@opentelemetry/api": "1.9",
  "@opentelemetry/instrumentation-http": "0.223",
  "@opentelemetry/sdk-node": "0.223",
  "@types/node": "20",
  sentry9: "npm:@sentry/node@9",
  sentry11: "npm:@sentry/node@11",
};
const USERS = ["ann", "bob"];
const app = new Project({ "package.json": JSON.stringify({ type: "commonjs", dependencies }) }).copy("sdks");
const baseEnv = { ...app.env, EVENTS: app.path(".home/events.log") };

beforeAll(async () => {
  rmSync(app.path("node_modules"), { recursive: true });
  await succeed("npm", ["install", "--prefer-offline", "--no-audit", "--ignore-scripts"], { cwd: app.dir });
  symlinkSync(REPO, app.path("node_modules/weaver-ts"));
  renameSync(app.path("observe"), app.path("node_modules/observe"));
}, 300_000);
afterEach(() => app.stopAll(), 60_000);
afterAll(() => app.remove());

/** Empties the file of events, and returns the environment with `variables`. */
function prepare(variables) {
  app.write({ ".home/events.log": "" });
  for (const key in app.env) delete app.env[key];
  return Object.assign(app.env, baseEnv, variables);
}

async function deploy(variables) {
  prepare(variables);
  return app.foreground("deploy");
}

const events = (kind: string) =>
  app
    .read(".home/events.log")
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line))
    .filter((event) => kind in event);

/** Two requests that overlap. Each is answered with the baggage that its last callee got. */
async function visit(address: string) {
  const replies = await Promise.all(USERS.map((user) => request(address, `/${user}`)));
  expect(replies.map(({ body }) => body)).toEqual(USERS);
}

/** Each span of a trace, as the names on the way to it from the root. */
function paths(spans: { span: string; id: string; parent?: string }[]) {
  const pathOf = ({ span, parent }) => {
    const name = span.replace(/^GET .*/, "GET");
    return parent
      ? `${pathOf(spans.find(({ id }) => id === parent) ?? { span: "missing" })} > ${name}`
      : name;
  };
  return spans.map(pathOf).sort();
}

/** The spans of one request. A remote call has a span on each side. */
function expectedPaths({ isFarRemote = true, withAppSpans = true } = {}) {
  const far = (method) => Array(isFarRemote ? 2 : 1).fill(`a.Far.${method}`);
  const branches = [
    ["a.Near.check", "in check"],
    ["a.Near.list", "in list"],
    [...far("count"), "in count"],
    [...far("work"), "in work"],
    far("fail"),
  ].map((branch) => ["GET", ...branch.filter((name) => withAppSpans || !name.startsWith("in "))]);
  return [
    ...new Set(branches.flatMap((branch) => branch.map((_, at) => branch.slice(0, at + 1).join(" > ")))),
  ].sort();
}

/** Waits until the SDK has both requests' traces, and returns their ids. */
function expectSdkTraces(expected: string[]) {
  return vi.waitFor(() => {
    const spans = events("span");
    const ids = [
      ...new Set(spans.filter(({ span }) => span === "a.Near.check").map(({ traceId }) => traceId)),
    ];
    expect(ids.map((id) => paths(spans.filter(({ traceId }) => traceId === id)))).toEqual([
      expected,
      expected,
    ]);
    return ids;
  }, 20_000);
}

async function expectDashboardTrace(traceId: string, expected: string[]) {
  const reader = new TraceReader(app.path(".home/deployments/sdks.multi/traces"));
  const read = async () =>
    paths(
      (await reader.spans(traceId)).map(({ name, spanId, parentId }) => ({
        span: name,
        id: spanId,
        parent: parentId,
      })),
    );
  await expect.poll(read).toEqual(expected);
}

async function expectErrorsOfTheirOwnUsers({ inOneTrace = true } = {}) {
  await expect.poll(() => events("error")).toHaveLength(4);
  for (const user of USERS) {
    const [near, far] = ["near", "far"].map((where) =>
      events("error").find(({ error }) => error === `${where} ${user}`),
    );
    expect(near).toMatchObject({ user, url: expect.stringMatching(`/${user}$`) });
    expect(far).toMatchObject({ user, ...(inOneTrace && { traceId: near.traceId }) });
  }
}

const loggedTraceId = (output: () => string) =>
  vi.waitUntil(() => /\b[\da-f]{32}\b/.exec(output())?.[0], 20_000);

const preload = (flag: string) => ({
  START: "preload",
  NODE_OPTIONS: `${flag} ${app.path("node_modules/observe/index.js")}`,
});

test.each([
  ["Sentry 9, by a first import,", { SDK: "sentry9", START: "import" }],
  ["Sentry 9, preloaded,", { SDK: "sentry9", ...preload("--require") }],
  ["Sentry 9, started in create,", { SDK: "sentry9", START: "create" }],
  ["Sentry 11, by a first import,", { SDK: "sentry11", START: "import" }],
  ["NodeSDK, preloaded,", { SDK: "NodeSDK", ...preload("--import") }],
  [
    "NodeSDK, started in create with no instrumentation,",
    { SDK: "NodeSDK", START: "create", WITHOUT_HTTP: "1" },
  ],
])("%s gets each request's spans across processes, and so does the dashboard", async (_, variables) => {
  const { status, output } = await deploy(variables);
  await visit(status.listeners.web);
  for (const id of await expectSdkTraces(expectedPaths())) {
    await expectDashboardTrace(id, expectedPaths({ withAppSpans: false }));
    expect(output()).toContain(id);
  }
  expect(sumOf((await request(status.metrics, "/metrics")).body, "visits_total")).toBe(2);
  if (variables.SDK !== "NodeSDK") return expectErrorsOfTheirOwnUsers();
  await expect.poll(() => events("metric")).toContainEqual({ metric: "visits", meter: "a.Web", value: 2 });
  const failed = events("span").filter(({ status }) => status === 2);
  expect(failed.map(({ span }) => span)).toEqual(Array(4).fill("a.Far.fail"));
});

test("Sentry 11 with its default of no OpenTelemetry keeps users apart, and the app's spans stay in the dashboard", async () => {
  const { status, output } = await deploy({ SDK: "sentry11", START: "import", WITHOUT_PROVIDER: "1" });
  await visit(status.listeners.web);
  await expectErrorsOfTheirOwnUsers({ inOneTrace: false });
  await expectDashboardTrace(await loggedTraceId(output), expectedPaths());
});

test("an outside gRPC caller's trace and baggage go through the gateway, and get to the SDK", async () => {
  const { status } = await deploy({ SDK: "NodeSDK", START: "import" });
  const client = new Client(status.grpc, credentials.createInsecure());
  onTestFinished(() => client.close());
  const call = (user: string) =>
    new Promise((resolve, reject) => {
      const metadata = Metadata.fromHttp2Headers({
        traceparent: traceparent(user[0].repeat(32)),
        baggage: `user=${user}`,
      });
      const asIs = (bytes) => bytes;
      client.makeUnaryRequest(
        "/a.v1.FarService/Work",
        asIs,
        asIs,
        Buffer.alloc(0),
        metadata,
        (error, reply) => (error ? reject(error) : resolve(reply.subarray(2).toString())),
      );
    });
  expect(await Promise.all(USERS.map(call))).toEqual(USERS);
  await expect
    .poll(() => paths(events("span").filter(({ traceId }) => traceId === "a".repeat(32))).at(-1))
    .toBe("missing > a.Far.work > a.Far.work > a.Far.work > in work");
});

test("under start, an SDK on API 1.9 gets the spans, the metrics and the log's trace ids", async () => {
  const env = prepare({ SDK: "NodeSDK", START: "import" });
  expect(await app.weaver("generate")).toMatchObject({ code: 0 });
  app.write({
    "start.ts": `
      import "./src/instrument";
      import { start } from "weaver-ts";
      import { app } from "./src/weaver.gen";
      start(app, { config: '[listeners]\\nweb = { address = "127.0.0.1:0" }' })
        .then((running) => console.log("at", running.address("web")));`,
  });
  const options = { bundle: true, packages: "external", platform: "node", logLevel: "error" } as const;
  buildSync({ ...options, entryPoints: [app.path("start.ts")], outfile: app.path("start.js") });
  const { child, done, output } = launch(process.execPath, ["start.js"], { cwd: app.dir, env });
  onTestFinished(async () => void (child.kill() && (await done)));
  await expect.poll(output).toMatch(/^at /m);
  await visit(/^at (\S+)/m.exec(output())[1]);
  for (const id of await expectSdkTraces(expectedPaths({ isFarRemote: false })))
    expect(output()).toContain(`"trace_id":"${id}"`);
  await expect.poll(() => events("metric")).toContainEqual({ metric: "visits", meter: "a.Web", value: 2 });
});

test("with no SDK, API 1.9 reports to the dashboard and carries baggage", async () => {
  const { status, output } = await deploy({});
  await visit(status.listeners.web);
  await expectDashboardTrace(await loggedTraceId(output), expectedPaths());
});
