import { readFileSync, rmSync, symlinkSync } from "node:fs";
import { PassThrough } from "node:stream";
import { expect, test } from "vitest";
import { logPrinter } from "../../dist/cli/launch.js";
import { launch, project, REPO } from "../support/project.js";

test("every command has help with an example", async () => {
  const user = project();
  const { stdout, code } = await user.weaver("--help");
  const commands = [...stdout.matchAll(/^ {2}([a-z]+) /gm)]
    .map(([, name]) => name)
    .filter((name) => name !== "help");
  expect(code).toBe(0);
  expect(commands).toEqual(
    expect.arrayContaining(["generate", "run", "dev", "deploy", "status", "stop", "purge"]),
  );
  for (const name of commands)
    expect((await user.weaver(name, "--help")).stdout).toContain(`Example:\n  weaver ${name}`);
});

test("--version is the package's", async () => {
  const { version } = JSON.parse(readFileSync(`${REPO}/package.json`, "utf8"));
  for (const args of [["--version"], ["multi", "version"]])
    expect(await project().weaver(...args)).toMatchObject({ code: 0, stdout: `${version}\n` });
});

test.each([
  [["deplyo"], "Did you mean deploy?"],
  [["deploy", "--detatch"], "Did you mean --detach?"],
  [["deploy", "--target", "moon"], "Allowed choices are"],
  [[], "Usage: weaver"],
])("wrong usage exits with 2: %j", async (args, message) => {
  const { code, stderr } = await project().weaver(...args);
  expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
});

test("a user's mistake exits with 1, in words and with no stack trace", async () => {
  const user = project();
  expect(await user.weaver("run", "missing.toml")).toMatchObject({
    code: 1,
    all: "missing.toml: there is no such file. Check the path.\n",
  });
  rmSync(user.path("weaver.toml"));
  const { code, all } = await user.weaver("deploy");
  expect([code, all]).toEqual([
    1,
    expect.stringMatching(/^There is no weaver.toml in this folder or above it/),
  ]);
});

test("output has no colour in a pipe, and a closed pipe is no error", async () => {
  const user = project();
  const env = { ...user.env, NO_COLOR: undefined, FORCE_COLOR: undefined };
  const status = await launch(process.execPath, [user.cli, "status"], { env }).done;
  expect(status).toMatchObject({ code: 0, all: "Nothing is running.\n" });
  const { child, done } = user.start("status", "--json");
  child.stdout.destroy();
  expect(await done).toMatchObject({ code: 0, stderr: "" });
});

test("what the operating system refuses is told without a stack trace", async () => {
  const user = project();
  symlinkSync("loop.toml", user.path("loop.toml"));
  const { code, all } = await user.weaver("run", "loop.toml");
  expect([code, all]).toEqual([1, expect.stringMatching(/^ELOOP: .*loop\.toml'\n$/)]);
});

test("the log is not held in memory for a reader that has stalled", async () => {
  const out = new PassThrough({ encoding: "utf8" });
  const print = logPrinter(out);
  for (let count = 0; count < 100; count++) print({ level: 30, time: 1, msg: "x".repeat(2 ** 17) });
  expect(out.writableLength).toBeLessThan(5 * 2 ** 20);
  let last = "";
  out.on("data", (chunk) => {
    last = chunk;
  });
  await expect.poll(() => last.slice(-100)).toMatch(/Skipped 6\d log entries/);
});
