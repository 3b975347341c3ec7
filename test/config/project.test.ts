import { symlinkSync } from "node:fs";
import { afterEach, expect, test, vi } from "vitest";
import { resolveConfig } from "#src/config/config.js";
import { findConfig, readAppConfig, readProject } from "#src/config/project.js";
import { TARGETS } from "#src/targets/table.js";
import { project } from "../support/project.js";

afterEach(() => vi.unstubAllEnvs());

const TEXT = '[serviceweaver]\nname = "café"\nentry = "my söurce/main.ts"\n';
const utf16 = (text) => Buffer.from(text, "utf16le");

function read(config: string | Buffer) {
  const user = project({ "weaver.toml": config, "my söurce/main.ts": "" });
  const { name, entry } = readProject(user.path("weaver.toml"), TARGETS);
  return [name, entry.slice(user.dir.length)];
}

test.each([
  ["UTF-8", TEXT],
  ["UTF-8 with a byte-order mark", `\ufeff${TEXT}`],
  ["CRLF", TEXT.replaceAll("\n", "\r\n")],
  ["UTF-16", utf16(`\ufeff${TEXT.replaceAll("\n", "\r\n")}`)],
  ["UTF-16, big-endian", utf16(`\ufeff${TEXT}`).swap16()],
  ["UTF-16 with no mark", utf16(TEXT)],
  ["UTF-8 with a combining accent", TEXT.replace("é", "e\u0301")],
  ["Go's key for the entry", TEXT.replace("entry", "binary")],
])("a config saved as %s is read like plain UTF-8", (_, saved) => {
  expect(read(saved)).toEqual(["café", "/my söurce/main.ts"]);
});

test.each([
  [
    Buffer.from(TEXT, "latin1"),
    "weaver.toml:2: this line is in a legacy code page, such as Windows-1252. Save the file as UTF-8.",
  ],
  [
    '[serviceweaver]\nbinary = "./hello"',
    "weaver.toml:2: serviceweaver.binary must name the TypeScript file that reaches your components",
  ],
  ['[serviceweaver]\nentry = "src/nowhere.ts"', /weaver.toml:2: .*nowhere.ts does not exist/],
  ['name = "a"\nentry = "main.ts"', "weaver.toml:2: entry is in no section. Put it under [serviceweaver]."],
  [
    '\n[ServiceWeaver]\nentry = "main.ts"',
    'weaver.toml:2: ServiceWeaver is not a known section. Did you mean "serviceweaver"?',
  ],
  ["[serviceweaver]\nentry = 'src\\main.ts'", "weaver.toml:2: serviceweaver.entry has a backslash."],
  ['[serviceweaver]\nentry = "src\\top.ts"', "weaver.toml:2: serviceweaver.entry has a backslash."],
  ['[serviceweaver]\nentry = "src\\main.ts"', /weaver.toml:2:.*Write a path with \//],
  ['[serviceweaver]\nentry = "C:\\Users\\main.ts"', /weaver.toml:2:.*Write a path with \//],
  ["a = 1\na = 2", /weaver.toml:2:.*This key is set above too/],
  ["[multi]\n[multi]", /weaver.toml:2:.*This section is begun above too/],
  ["// the app", /weaver.toml:1:.*A comment starts with #/],
  ['[serviceweaver]\nname = "\x24{APP-bank}"', "weaver.toml:2: serviceweaver.name has a "],
  ["[serviceweaver]", "weaver.toml:1: the entry file is missing."],
  [TEXT.replace("café", "../up"), "weaver.toml:2: serviceweaver.name names a folder too."],
])("a config that cannot be used says which line to change: %#", (saved, message) => {
  expect(() => read(saved)).toThrow(message);
});

test("code that is given in place of a config is told apart from bad TOML", () => {
  const user = project({ "src/main.ts": 'import "./a.js";' });
  expect(() => readProject(user.path("src/main.ts"), TARGETS)).toThrow("main.ts: this is not a config file.");
});

test("the config is the argument, else SERVICEWEAVER_CONFIG, and a folder means its weaver.toml", () => {
  const user = project();
  vi.stubEnv("SERVICEWEAVER_CONFIG", user.path("other.toml"));
  expect(findConfig(undefined)).toBe(user.path("other.toml"));
  expect(findConfig("./...")).toBe(user.path("other.toml"));
  expect(findConfig(user.dir)).toBe(user.path("weaver.toml"));
});

test("an app that is named after its folder has the same name through a symbolic link", async () => {
  const user = project({ "हिंदी/weaver.toml": '[serviceweaver]\nentry = "main.ts"', "हिंदी/main.ts": "" });
  symlinkSync("हिंदी", user.path("current"));
  expect(readProject(user.path("current/weaver.toml"), TARGETS).name).toBe("हिंदी");
  expect((await user.weaver("stop", "current")).stdout).toBe("हिंदी is not running.\n");
});

const FOR_GO = `[serviceweaver]
name = "bank"
binary = "./bank"
args = ["--verbose"]
env = ["TZ=UTC"]
colocate = [["github.com/ServiceWeaver/weaver/Main", "bank.Store"]]
rollout = "5m"

["github.com/acme/bank/Store"]
source = "db"

[single]
listeners.web = { address = "localhost:9000" }

[multi]
mtls = true
listeners.web = { address = "localhost:9001" }

[gke]
regions = ["us-west1"]
listeners.web = { public_hostname = "bank.example.com" }
`;

test("the errors for a config of Go's Service Weaver give each line to change, until it works", () => {
  const user = project({ "src/main.ts": "" });
  const file = user.path("weaver.toml");
  const outline = ["bank.Web", "bank.Store"].map((name) => ({ name, methods: [] }));
  let text = FOR_GO;
  const load = (target) => {
    user.write({ "weaver.toml": text });
    readProject(file, TARGETS);
    return resolveConfig(readAppConfig(file, TARGETS).document, target, outline);
  };
  for (const [problem, from, to] of [
    ["4: components take no arguments.", 'args = ["--verbose"]', ""],
    ["3: serviceweaver.binary must name the TypeScript file", "./bank", "src/main.ts"],
    [
      '9: there is no component named "github.com/acme/bank/Store". Did you mean "bank.Store"?',
      "github.com/acme/bank/Store",
      "bank.Store",
    ],
    [
      '6: there is no component named "github.com/ServiceWeaver/weaver/Main". Use one of: bank.Web,',
      "github.com/ServiceWeaver/weaver/Main",
      "bank.Web",
    ],
  ]) {
    expect(() => load("multi")).toThrow(`weaver.toml:${problem}`);
    text = text.replace(from, to);
  }
  const ports = ["single", "multi", "gke"].map((target) => load(target).listeners.get("web")?.port);
  expect(ports).toEqual([9000, 9001, undefined]);
  expect(load("multi")).toMatchObject({ mtls: true, rolloutMs: 300_000, env: { TZ: "UTC" } });
});
