import { expect, test } from "vitest";
import { readProject } from "#src/config/project.js";
import { sharedOutputOf } from "#src/generate/project-configs.js";
import { TARGETS } from "#src/targets/table.js";
import { CONFIG, project } from "../support/project.js";

const exposing = (name: string) => `[grpc]\nexpose = ["${name}"]\n`;
const copy = (up: string, name: string) => CONFIG.replace("src/", `${up}src/`) + exposing(name);
const LOCK = JSON.stringify({
  version: 1,
  methods: {
    "a.Old.get": { service: "a.v1.OldService", rpc: "Get", streaming: "one to one", exposed: true },
  },
  types: {},
});

function outputs(files) {
  const app = project({ "src/main.ts": "", ...files });
  return { app, of: (file, env?) => sharedOutputOf(readProject(app.path(file), TARGETS, env)) };
}

test("every config and environment of one entry gives the same folder and the same exposed names", () => {
  const { app, of } = outputs({
    "weaver.toml": copy("", "a.Base"),
    "weaver.staging.toml": '[kube]\ngrpc.expose = ["a.Staging"]',
    "weaver.closed.toml": "[grpc]\nexpose = []",
    "named.toml": copy("", "a.Named").replace('"app"', `"\${UNSET_NAME}"`),
    "deploy/eu/prod.toml": copy("../../", "a.Eu"),
    "deploy/eu/prod.canary.toml": exposing("a.Canary"),
    "src/tool.ts": "",
    "weaver.tool.toml": copy("", "b.Tool").replace("main.ts", "tool.ts"),
    "weaver.tool.test.toml": exposing("b.ToolTest"),
    "netlify.toml": "not = toml = at all",
  });
  const expose = ["a.Base", "a.Canary", "a.Eu", "a.Named", "a.Staging"];
  for (const args of [["weaver.toml"], ["weaver.toml", "closed"], ["deploy/eu/prod.toml", "canary"]])
    expect(of(...args)).toEqual({ root: app.dir, expose, notes: [] });
});

test("the lock stays in the folder that has it", () => {
  const { app, of } = outputs({ "deploy/a.toml": copy("../", "a.A"), "deploy/proto/weaver.lock.json": LOCK });
  expect(of("weaver.toml")).toEqual({ root: app.path("deploy"), expose: ["a.A"], notes: [] });
});

test("a second lock from an earlier release keeps its numbers, and gets a note", () => {
  const { app, of } = outputs({
    "proto/weaver.lock.json": LOCK,
    "deploy/a.toml": copy("../", "a.A"),
    "deploy/proto/weaver.lock.json": LOCK,
  });
  const notes = [expect.stringMatching(/deploy\/proto\/weaver\.lock\.json is a second lock/)];
  expect(of("deploy/a.toml")).toEqual({ root: app.path("deploy"), expose: ["a.A"], notes });
  expect(of("weaver.toml")).toEqual({ root: app.dir, expose: [], notes });
});

test.each([
  ["weaver.staging.toml", "[grpc\n"],
  ["weaver.staging.toml", exposing(`\${UNSET_NAME}`)],
  ["staging.toml", `${CONFIG}[grpc\n`],
])("while %s cannot be read, what the lock guards stays guarded: %#", (name, text) => {
  const { of } = outputs({ "proto/weaver.lock.json": LOCK, [name]: text });
  expect(of("weaver.toml")).toMatchObject({
    expose: ["a.Old.get"],
    notes: [expect.stringMatching(/staging\.toml:\d/)],
  });
});
