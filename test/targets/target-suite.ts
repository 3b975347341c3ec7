// What every deploy target must do, seen through the command line.
import { existsSync } from "node:fs";
import { afterAll, beforeAll, expect, test } from "vitest";
import { targetNamed } from "#src/targets/table.js";
import { addHooks, eventsIn } from "../support/chain-hooks.js";
import { Project } from "../support/project.js";

export interface TargetHarness {
  /** The keys of the target's section. */
  section: string;
  /** Runs a command with `--target`, if `Project.weaver` cannot. */
  weaver?(...args: string[]): ReturnType<Project["weaver"]>;
  /** Calls an action of the chain fixture's front. */
  ask(status, action: string): Promise<unknown>;
  /** All that the app has logged, if `weaver logs` has only a part of it. */
  log?(): string;
  close?(): void;
}

const SLOW = { timeout: 90_000 };

/** The events of Back and Front as a version starts. */
function started(label: string) {
  const migrations = ["migrate Back", "migrated Back", "migrate Front", "migrated Front"];
  return [...migrations, "create Back", "create Front", "active Back", "active Front"].map(
    (event) => `${label} ${event}`,
  );
}

/** The tests run in order, on one app. */
export function targetSuite(name: string, open: (app: Project) => Promise<TargetHarness>) {
  const { isLocal, isOneProcess } = targetNamed(name);
  let app: Project;
  let harness: TargetHarness;
  const run = (...args) => harness.weaver?.(...args) ?? app.weaver(...args, "--target", name);
  const weaver = async (...args) => {
    const { code, stdout, all } = await run(...args);
    expect(code, all).toBe(0);
    return stdout;
  };
  const deployments = async () => JSON.parse(await weaver("status", "--json")).deployments;
  const labels = async () => (await harness.ask((await deployments())[0], "trail")).map(({ label }) => label);
  const events = async (filter: RegExp) => eventsIn(harness.log?.() ?? (await weaver("logs")), filter);
  const configure = (label: string, more = "", faultInMigrate = "") =>
    app.write({
      "weaver.toml": `[serviceweaver]
name = "chain"
entry = "src/main.ts"
colocate = [["chain.Front", "chain.Middle", "chain.Back"]]
replicas = { "chain.Front" = 1, weaver-gateway = 1 }
env = ["LABEL=${label}", "FAULT_IN_MIGRATE=${faultInMigrate}"]

[grpc]
expose = ["chain.Middle"]

[${name}]
${harness.section}
${more}`,
    });

  beforeAll(async () => {
    app = addHooks(new Project().copy("chain"));
    harness = await open(app);
  }, 300_000);
  afterAll(async () => {
    harness?.close?.();
    await app.remove();
  });

  test("a mistyped key in its section is refused by name, and nothing starts", async () => {
    configure("v1", "colocat = []");
    const { code, stderr } = await run("deploy", "--detach");
    expect([code, stderr]).toEqual([1, expect.stringMatching(/weaver\.toml:\d+: .*Did you mean "colocate"/)]);
    configure("v1");
    expect(await deployments()).toEqual([]);
    expect(await weaver("stop")).toContain("is not running");
  });

  test("deploy starts the config's replicas, the gateway's too, and they serve", async () => {
    expect(await weaver("deploy", "--detach")).toMatch(
      /chain is running .*\n {2}listener web: http.*\n {2}gRPC: /s,
    );
    const [status, ...others] = await deployments();
    const replicas = [{ state: "healthy", restarts: 0 }];
    expect(others).toEqual([]);
    expect(status).toMatchObject({
      app: "chain",
      target: name,
      state: "running",
      components: [{ replicas }, { replicas }, { replicas }],
      gateway: replicas,
    });
    expect(status.gateway[0].name === status.components[0].replicas[0].name).toBe(isOneProcess === true);
    expect(await labels()).toEqual(["v1", "v1", "v1"]);
  });

  test("logs answers a query", async () => {
    const stdout = await weaver("logs", "attrs.rooms == 3", "--format", "json");
    expect(JSON.parse(stdout)).toMatchObject({ component: "chain.Front", msg: "opening the front" });
  });

  test("the migrations ran once and in order before any create, and then the work started", async () => {
    await expect.poll(() => events(/Back|Front/), SLOW).toEqual(started("v1"));
    expect(await weaver("logs", 'msg.contains("its data")')).toMatch(
      /Back has its data.*\n.*Front has its data/,
    );
  });

  test("an overlay's unset variable is reported once, with its line and a hint", async () => {
    app.write({
      "weaver.next.toml": `\n["chain.Back"]\npassword = "\${ONLY_IN_FILE}"`,
      ".env": "ONLY_IN_FILE=1",
    });
    const { code, stderr } = await run("deploy", "--detach", "--env", "next");
    expect([code, stderr.match(/weaver\.next\.toml:3: .* ONLY_IN_FILE, which is not set/g)?.length]).toEqual([
      1, 1,
    ]);
    expect(stderr).toContain(`.env has ONLY_IN_FILE, but ${isLocal ? "only" : "no variable is sent"}`);
  });

  test("a second deploy, which differs only by an overlay, replaces the version", async () => {
    const [before] = await deployments();
    app.write({
      "weaver.next.toml": `[serviceweaver]\nenv = ["LABEL=\${NEXT_LABEL:-v2}", "FAULT_IN_MIGRATE="]`,
    });
    await weaver("deploy", "--detach", "--env", "next");
    const [after] = await deployments();
    expect(after.version).not.toBe(before.version);
    expect(await labels()).toEqual(["v2", "v2", "v2"]);
    await expect.poll(() => events(/v2 \w+ (Back|Front)/), SLOW).toEqual(started("v2"));
    expect(await events(/v2 create Front|v1 (drain|stop) Front/)).toEqual([
      "v2 create Front",
      "v1 drain Front",
      "v1 stop Front",
    ]);
  });

  test("a migration that fails is not retried, and the old version goes on serving", async () => {
    configure("locked", "", "Back");
    expect(await run("deploy", "--detach")).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/chain\.Back failed to migrate: .*the table is locked.*goes on serving/s),
    });
    expect(await events(/locked|v2 drain/)).toEqual(["locked migrate Back"]);
  });

  test("a version that cannot start fails the deploy, and the old one goes on serving", async () => {
    configure("v3");
    const main = app.read("src/main.ts");
    app.write({
      "src/main.ts": main.replace("log.info({ rooms", 'if (process.pid) throw new Error("no start");\n$&'),
    });
    expect(await run("deploy", "--detach")).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/no start.*goes on serving/s),
    });
    expect(await labels()).toEqual(["v2", "v2", "v2"]);
  });

  test("only the versions that were deployed have started their work, each once", async () => {
    expect(await events(/active Back/)).toEqual(["v1 active Back", "v2 active Back"]);
  });

  test("stop ends the app", async () => {
    expect(await weaver("stop")).toBe(`Stopped chain (${name}).\n`);
    await expect.poll(deployments, SLOW).toEqual([]);
  });

  test("purge --data deletes this machine's data only if the target runs on this machine", async () => {
    const file = ".home/data/chain/chain.Back/rows";
    app.write({ [file]: "rows" });
    const { code, stderr } = await run("purge", "--data");
    expect([code, existsSync(app.path(file))]).toEqual(isLocal ? [0, false] : [1, true]);
    expect(stderr).toMatch(isLocal ? /^$/ : `Stop the app with "weaver stop --target ${name}"`);
  });
}
