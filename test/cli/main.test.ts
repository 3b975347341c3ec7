import { existsSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { createProgram } from "../../dist/cli/program.js";
import { launch, project, REPO } from "../support/project.js";

/** Such as `logs [query] --format=pretty|json -f --follow`, where `=` marks a flag that takes a value. */
function usageOf(command) {
  const operands = command.registeredArguments.map((argument) =>
    argument.required ? `<${argument.name()}>` : `[${argument.name()}]`,
  );
  const flags = command.options.flatMap(({ short, long, required, argChoices = [] }) => [
    ...(short ? [short] : []),
    required ? `${long}=${argChoices.join("|")}` : long,
  ]);
  return [command.name(), ...operands, ...flags].join(" ");
}

test("the commands and their flags stay as users' scripts expect them", () => {
  const target = "--target=single|multi|ssh|kube|gke";
  const config = "[config] --env= --env-file=";
  const selection = `${config} --app= ${target}`;
  const program = createProgram();
  expect([program, ...program.commands].map(usageOf)).toEqual([
    "weaver -V --version",
    "init [dir]",
    `generate ${config} --check --allow-breaking`,
    `run ${config} --inspect --inspect-brk --target=single`,
    `dev ${config} --inspect --inspect-brk --target=single`,
    `deploy ${config} --inspect= --inspect-brk= --inspect-port= ${target} --detach --dry-run --out=`,
    `stop ${selection} --force`,
    `purge ${selection} --data --force`,
    `status ${selection} --json`,
    `dashboard ${selection} --port=`,
    `logs [query] ${selection} -f --follow -n --tail= --format=pretty|json`,
    `metrics [pattern] ${selection} --by-replica --format=table|prometheus`,
    `profile ${selection} --type=cpu|heap --duration= --component= --out=`,
    `callgraph ${selection} --format=mermaid|dot`,
    `call <method> [arguments] ${selection} --timeout= --limit= --metadata=`,
  ]);
});

test("every command has help with an example", async () => {
  const { code, stdout } = await project().weaver("--help");
  expect(code).toBe(0);
  for (const command of createProgram().commands) {
    let help = "";
    const writeOut = (text) => {
      help += text;
    };
    command.configureOutput({ writeOut }).outputHelp();
    expect(stdout).toContain(`\n  ${command.name()} `);
    expect(help).toContain(`Example:\n  weaver ${command.name()}`);
  }
});

test("--version prints the package's version", async () => {
  const { version } = JSON.parse(readFileSync(`${REPO}/package.json`, "utf8"));
  for (const args of [["--version"], ["-v"], ["multi", "version"]])
    expect(await project().weaver(...args)).toMatchObject({ code: 0, stdout: `${version}\n` });
});

test.each([
  [["deplyo"], "Did you mean deploy?"],
  [["deploy", "--detatch"], 'Did you mean --detach?)\nRun "weaver deploy --help"'],
  [["deploy", "--target", "moon"], "Allowed choices are"],
  [["run", "--env", ".env"], "For a file of variables, use --env-file."],
  [[], "Usage: weaver"],
  [["multi"], "Usage: weaver"],
  [["start"], "Did you mean run?"],
  [["help", "deplyo"], 'Did you mean "deploy"?'],
])("wrong usage exits with 2: %j", async (args, message) => {
  const { code, stderr } = await project().weaver(...args);
  expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
});

test("a user's mistake exits with 1, with a message and no stack trace", async () => {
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

test.each(["stop", "status", "purge"])(
  "%s with an app's name in place of a config suggests --app",
  async (command) => {
    expect(await project().weaver(command, "bank")).toMatchObject({
      code: 1,
      all: "bank: there is no such config file. For an app of that name, write --app bank.\n",
    });
  },
);

test("output has no colour in a pipe, and a closed pipe is no error", async () => {
  const user = project();
  const env = { ...user.env, NO_COLOR: undefined, FORCE_COLOR: undefined };
  const status = await launch(process.execPath, [user.cli, "status"], { env }).done;
  expect(status).toMatchObject({ code: 0, all: "Nothing is running.\n" });
  const { child, done } = user.start("status", "--json");
  child.stdout.destroy();
  expect(await done).toMatchObject({ code: 0, stderr: "" });
});

test("an error from the operating system is printed without a stack trace", async () => {
  const user = project();
  symlinkSync("loop.toml", user.path("loop.toml"));
  const { code, all } = await user.weaver("run", "loop.toml");
  expect([code, all]).toEqual([1, expect.stringMatching(/^ELOOP: .*loop\.toml'\n$/)]);
});

test.runIf(existsSync("/dev/full"))("output to a full disk fails without a stack trace", async () => {
  const { cli, env } = project();
  const { code, all } = await launch("sh", ["-c", '"$0" "$1" status >/dev/full', process.execPath, cli], {
    env,
  }).done;
  expect([code, all]).toEqual([1, expect.stringMatching(/^The output cannot be written: ENOSPC.*\n$/)]);
});

test("a command that matches no deployment lists the running apps", async () => {
  const user = project({
    "weaver.toml": '[serviceweaver]\nname = "bank"\nentry = "src/main.ts"',
    "src/main.ts": `import { component } from "weaver-ts";
      export const A = component({ name: "bank.A", create() {} });`,
  });
  const run = user.start("run");
  await expect
    .poll(async () => (await user.weaver("status")).stdout, { timeout: 30_000 })
    .toContain("bank (single)");
  const others = "Running here: bank (single).\n";
  expect((await user.weaver("status", "--app", "bnk")).stdout).toBe(`bnk is not running. ${others}`);
  expect((await user.weaver("multi", "stop")).stdout).toBe(
    `bank is not running on the target multi. ${others}`,
  );
  expect((await user.weaver("metrics", "--app", "bnk")).stderr).toContain(others);
  await user.weaver("stop");
  await run.done;
});
