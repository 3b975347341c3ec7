import { afterEach, expect, test, vi } from "vitest";
import { findConfig, readProject } from "#src/config/project.js";
import { project } from "../support/project.js";

afterEach(() => vi.unstubAllEnvs());

const TEXT = '[serviceweaver]\nname = "café"\nentry = "my söurce/main.ts"\n';
const utf16 = (text) => Buffer.from(text, "utf16le");

function read(config: string | Buffer) {
  const user = project({ "weaver.toml": config, "my söurce/main.ts": "" });
  const { name, entry } = readProject(user.path("weaver.toml"));
  return [name, entry.slice(user.dir.length)];
}

test.each([
  ["UTF-8", TEXT],
  ["UTF-8 with a byte-order mark", `\ufeff${TEXT}`],
  ["CRLF", TEXT.replaceAll("\n", "\r\n")],
  ["UTF-16", utf16(`\ufeff${TEXT.replaceAll("\n", "\r\n")}`)],
  ["UTF-16, big-endian", utf16(`\ufeff${TEXT}`).swap16()],
  ["UTF-16 with no mark", utf16(TEXT)],
  ["Go's key for the entry", TEXT.replace("entry", "binary")],
])("a config saved as %s reads like a clean one", (_, saved) => {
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
  ["[serviceweaver]", "weaver.toml:1: the entry file is missing."],
  [TEXT.replace("café", "../up"), "weaver.toml:2: serviceweaver.name names a folder too."],
])("a config that cannot be used says which line to change: %#", (saved, message) => {
  expect(() => read(saved)).toThrow(message);
});

test("the config is the argument, else SERVICEWEAVER_CONFIG, and a folder means its weaver.toml", () => {
  const user = project();
  vi.stubEnv("SERVICEWEAVER_CONFIG", user.path("other.toml"));
  expect(findConfig(undefined)).toBe(user.path("other.toml"));
  expect(findConfig("./...")).toBe(user.path("other.toml"));
  expect(findConfig(user.dir)).toBe(user.path("weaver.toml"));
});
