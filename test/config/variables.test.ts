import { execFileSync } from "node:child_process";
import { afterEach, expect, test, vi } from "vitest";
import { ConfigValue, UNKNOWN_ENVIRONMENT } from "#src/config/config-value.js";
import { dotEnvHint, loadDevEnvFiles, loadEnvFiles, readEnvFile } from "#src/config/env-file.js";
import { oncePerVariable } from "#src/config/variables.js";
import { assetsOf } from "#src/release/artifact/assets.js";
import { project } from "../support/project.js";

afterEach(() => {
  loadEnvFiles([]);
  vi.unstubAllEnvs();
});

/** `%` stands for `$`. */
function value(text: string, env = { SET: "set", EMPTY: "" }) {
  const source = { label: "weaver.toml", targets: [], text: `key = '${text.replaceAll("%", "$")}'` };
  return ConfigValue.parse(source, env).child("key");
}

function problemIn(text: string) {
  try {
    return value(text).string();
  } catch (error) {
    return error.message;
  }
}

test.each([
  ["%{SET:-default}", "set"],
  ["%{UNSET:-default}", "default"],
  ["%{EMPTY:-default}", "default"],
  ["%{EMPTY}", ""],
  ["a%{UNSET:-}b", "ab"],
  ["%{UNSET:-pg://u:$&@h:1/a-b}/%{SET}", "pg://u:$&@h:1/a-b/set"],
  ["%{toString:-default}", "default"],
  ["%%{UNSET:-default}", `\${UNSET:-default}`],
])("%s gives %j", (text, expected) => {
  expect(value(text).string()).toBe(expected);
});

test("a default can give a number or a boolean", () => {
  expect([value("%{PORT:-3000}").integer(0, 65535), value("%{TLS:-true}").boolean()]).toEqual([3000, true]);
});

test.each(["%{SET-secret}", "%{SET:-secret", "%{UNSET:-%{SET}}", "%{SET:?secret}"])(
  "%s is refused",
  (text) => {
    expect(problemIn(text)).toMatch(/^weaver.toml:1: key has a "\$\{" that is neither /);
    expect(problemIn(text)).not.toContain("secret");
  },
);

test("a default is not taken for the value that another machine will have", () => {
  expect(() => value("%{REPLICAS:-2}", UNKNOWN_ENVIRONMENT).string()).toThrow("REPLICAS, which is not set");
});

test("each unset variable is reported once, at its first use", () => {
  const problems = [`a: ${problemIn("%{A}%{B}%{A}")}`, `b: ${problemIn("%{B}")}`, "c: no room"];
  expect(oncePerVariable(problems).join("\n").split("\n")).toEqual([
    "a: weaver.toml:1: key uses the environment variable A, which is not set. Set it.",
    "weaver.toml:1: key uses the environment variable B, which is not set. Set it.",
    "c: no room",
  ]);
});

test("the hint names only the unset variables that .env has, and no value", () => {
  const { dir } = project({ ".env": "A=secret\nC=secret" });
  expect(dotEnvHint(problemIn("%{A}%{B}"), dir, false)).toMatch(/\.env has A, but .* --env-file \S*\.env\.$/);
  expect(dotEnvHint(problemIn("%{A}"), dir, true)).toMatch(/\.env has A, but no variable is sent/);
  expect(dotEnvHint(problemIn("%{B}"), dir, false)).toBeUndefined();
  expect(dotEnvHint(problemIn("%{A}"), project({ ".env/bin/python": "" }).dir, false)).toBeUndefined();
});

const ENV = '# the database\nexport A = one # first\n \t\n  # C=3\nnotes\nB="é #\ntwo"\n';

test.each([
  ["UTF-8", ENV],
  ["CRLF with a byte-order mark", `\ufeff${ENV.replaceAll("\n", "\r\n")}`],
  ["UTF-16", Buffer.from(`\ufeff${ENV}`, "utf16le")],
])("an env file in %s is read", (_, saved) => {
  expect(readEnvFile(project({ vars: saved }).path("vars"), "vars")).toEqual({ A: "one", B: "é #\ntwo" });
});

test("the process's own variables win, then later files, then .env, and a reload removes what has gone", () => {
  vi.stubEnv("T_OWN", "");
  const app = project({ ".env": "T_OWN=1\nT_A=1\nT_B=1\nT_C=1", one: "T_B=2\nT_C=2", two: "T_C=3" });
  const load = () => loadDevEnvFiles(app.path("weaver.toml"), [app.path("one"), app.path("two")]);
  const values = () => ["T_OWN", "T_A", "T_B", "T_C"].map((name) => process.env[name]);
  expect([load(), load(), values()]).toEqual([true, false, ["", "1", "2", "3"]]);
  app.write({ ".env": "" });
  expect([load(), values()]).toEqual([true, ["", undefined, "2", "3"]]);
});

test("a .env that cannot be read is a note under dev, and a file that was named is an error", () => {
  const app = project({ ".env": Buffer.from("T_A=1\nT_B=é", "latin1") });
  const note = vi.fn();
  loadDevEnvFiles(app.path("weaver.toml"), [], note);
  expect(note).toHaveBeenCalledWith(expect.stringMatching(/\.env:2: .* Save the file as UTF-8/));
  expect(() => loadEnvFiles([app.path(".env")])).toThrow(/\.env:2: /);
  execFileSync("mkfifo", [app.path("pipe")]);
  expect(() => loadEnvFiles([app.path("pipe")])).toThrow("is a pipe");
});

test("neither an env file of any name nor an overlay is shipped", () => {
  const app = project({
    "conf/staging.txt": "T_A=secret",
    "weaver.staging.toml": "",
    "weaver.production.toml.bak": "",
    "prices.toml": "",
    "prices.eu.toml": "",
  });
  loadEnvFiles([app.path("conf/staging.txt")]);
  expect(assetsOf(app.dir, () => {}, { git: true })).toEqual(
    ["package.json", "prices.eu.toml", "prices.toml"].map((name) => app.path(name)),
  );
});
