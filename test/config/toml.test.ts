import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";
import { ConfigValue } from "#src/config/config-value.js";
import { REPO } from "../support/project.js";

const parse = (text: string) => ConfigValue.parse({ label: "weaver.toml", targets: [], text }, {});
const asJson = (value) => JSON.stringify(value, (_, item) => (typeof item === "bigint" ? `${item}n` : item));

test.each([
  ["07:32:00", '"07:32:00.000"'],
  ["[07:32:00]", '["07:32:00.000"]'],
  ["[1979-05-27, 1980-01-02]", '["1979-05-27","1980-01-02"]'],
  ["[1979-05-27T07:32:00]", '["1979-05-27T07:32:00.000"]'],
  ["1979-05-27t07:32:00Z", '"1979-05-27T07:32:00.000Z"'],
  ["1979-05-27T07:32:00z", '"1979-05-27T07:32:00.000Z"'],
  ["[0e0, 0E2, +0e0, 1.5]", "[0,0,0,1.5]"],
  ["{ b = 1, }", '{"b":1}'],
  ["{\n  b = 1, # why\n  c = { d = 9007199254740993 },\n}", '{"b":1,"c":{"d":"9007199254740993n"}}'],
  ["{ b = 'C:\\etc\\x', c = \"C:\\\\etc\", } # \\e", asJson({ b: "C:\\etc\\x", c: "C:\\etc" })],
])("%j is read, and the next key keeps its line", (value, json) => {
  for (const end of ["", "\n", "\r\n"]) expect(asJson(parse(`a = ${value}${end}`).child("a").raw)).toBe(json);
  const next = parse(`a = ${value}\nz = 1`).child("z");
  expect(next.location).toBe(`weaver.toml:${value.split("\n").length + 1}`);
});

test("a local date-time is the same instant whichever parser reads it", () => {
  const instants = ["", "z = 0e0"].map((more) => +parse(`a = 2030-01-31T12:00:00\n${more}`).child("a").raw);
  expect(instants).toEqual([Date.UTC(2030, 0, 31, 12), Date.UTC(2030, 0, 31, 12)]);
});

const NESTED = `[a]
table = {
  first = 1,
  text = """
  second = 0
  """,
  second = [
    1,
    { deep = { key = 2,
      other = 3 } },
  ],
}
[[row]]
key = 1
[[row]]
key = 2
`;

test.each([
  [["a", "table"], 2],
  [["a", "table", "first"], 3],
  [["a", "table", "text"], 4],
  [["a", "table", "second"], 7],
  [["a", "table", "second", 0], 8],
  [["a", "table", "second", 1, "deep", "other"], 10],
  [["a", "table", "second", 1, "missing"], 9],
  [["row", 1, "key"], 16],
])("%j is on line %i", (path, line) => {
  expect(path.reduce((value, key) => value.child(key), parse(NESTED)).location).toBe(`weaver.toml:${line}`);
});

test.each([
  ["a = 0e0\nb = {\n c = 1,\n}\nd = secret", /^weaver.toml:5:5: .* straight quotes\.$/],
  ['a = {\n b = "secret"\n c = 2\n}', /^weaver.toml:3:2: .* Put a comma between items/],
  ['a = [1979-05-27]\nb = "secret\\export"', /^weaver.toml:2:\d+: .* A backslash in double quotes/],
  ['b = "secret\\x41"', /^weaver.toml:1:\d+: .* A backslash in double quotes/],
  ['a = "secret\nb = 1', /^weaver.toml:1:\d+: .* Close the quotes/],
  ["a = 0e0\na = 'secret'", /^weaver.toml:2:\d+: .* This key is set above too/],
])("a syntax error names its own line, and quotes nothing: %j", (text, message) => {
  expect(() => parse(text)).toThrow(message);
  expect(() => parse(text)).not.toThrow("secret");
});

test("smol-toml is loaded only for text that @iarna/toml refuses", () => {
  const script = `const { parseToml } = require("./dist/src/config/toml.js");
    for (const text of ["a = 1", "a = 0e0"]) {
      parseToml(text);
      console.log(Object.keys(require.cache).some((file) => file.includes("smol-toml")));
    }`;
  expect(execFileSync(process.execPath, ["-e", script], { cwd: REPO, env: {} }).toString()).toBe(
    "false\ntrue\n",
  );
});
