// A faulty replica, a system error or a badly timed command must not crash or hang the supervisor.

import { spawnSync } from "node:child_process";
import { renameSync, rmSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { readProject } from "#src/config/project.js";
import { command, findDeployments } from "#src/control/control-client.js";
import { Deployment } from "#src/control/deployment.js";
import { makePlan } from "#src/release/make-plan.js";
import { TARGETS } from "#src/targets/table.js";
import { useChain } from "../support/chain.js";
import { folder } from "../support/folder.js";
import { isAlive, pidsOf } from "../support/processes.js";
import { project } from "../support/project.js";

const chain = useChain();
const ONE_PROCESS =
  'colocate = [["chain.Front", "chain.Middle", "chain.Back"]]\nreplicas = { "chain.Front" = 1 }';

test("nothing that a component logs crashes the supervisor that prints it", async () => {
  chain.configure();
  const { output, child } = await chain.foreground("run");
  for (const key of ["msg", "component", "name"]) await chain.call("log", `{"${key}":{"toString":"${key}"}}`);
  await chain.call("log", `{"deep":${"[".repeat(3000)}${"]".repeat(3000)}}`);
  await chain.call("log", '{"msg":"the last"}');
  await expect.poll(() => child.exitCode ?? output()).toContain("[chain.Front/0] the last");
  for (const key of ["msg", "component", "name"]) expect(output()).toContain(`{"toString":"${key}"}`);
});

test.runIf(process.platform === "linux")(
  "a replica that was out of file descriptors gets connections again",
  async () => {
    const status = await chain.deploy(ONE_PROCESS);
    const [pid] = pidsOf(status);
    expect(spawnSync("prlimit", [`--pid=${pid}`, "--nofile=200"]).status).toBe(0);
    const { output } = chain.start("logs", "--follow");
    await chain.call("hoardFiles", "release");
    await expect.poll(output).toMatch(/(out of files[\s\S]*){5}/);
    const waiting = chain.call("who");
    await expect.poll(output).toContain("chain.Front/0 is short of file descriptors");
    chain.write({ release: "" });
    expect(await waiting).toMatchObject({ pid });
  },
);

test("a replica that cannot be spawned is tried again", async () => {
  const status = await chain.deploy(ONE_PROCESS);
  // `spawn` throws this error, as it does for a lack of memory. It emits most other errors as events.
  const movedDir = `${chain.dir}-aside`;
  const [{ holder }] = await findDeployments(chain.env.WEAVER_HOME);
  renameSync(chain.dir, movedDir);
  writeFileSync(chain.dir, "");
  try {
    process.kill(pidsOf(status)[0], "SIGKILL");
    const socket = holder.socket.replace(chain.dir, movedDir);
    const lastError = async () =>
      (await command({ ...holder, socket }, "status", null)).components[0].replicas[0].lastError;
    await expect.poll(lastError).toContain("could not be started: spawn ENOTDIR");
  } finally {
    rmSync(chain.dir);
    renameSync(movedDir, chain.dir);
  }
  expect(await chain.call("trail")).toHaveLength(3);
});

test("a rollout that moves a port to another host reports that the running version has the port", async () => {
  const { listeners, version } = await chain.deploy(ONE_PROCESS);
  chain.configure(`${ONE_PROCESS}\n[listeners]\nweb = "${listeners.web}"`);
  const { code, stderr } = await chain.weaver("deploy");
  expect([code, stderr]).toEqual([1, expect.stringContaining("the running version has that port")]);
  expect(stderr).toContain(`Version ${version} goes on serving.`);
});

test("a stop just as a deploy begins starts no replica, and the deploy fails with a clear message", async () => {
  const user = project({ "src/main.ts": "", "src/weaver.gen.ts": "export const app = {};" });
  const sources = { project: readProject(user.path("weaver.toml"), TARGETS), outline: [] };
  const plan = await makePlan(sources, "single");
  const deployment = await Deployment.open({ home: folder(), app: "app", target: "single", copy: 1 });
  onTestFinished(() => deployment.stop(true));
  const configure = deployment.monitor.configure.bind(deployment.monitor);
  deployment.monitor.configure = async (...args) => {
    const [version] = deployment.supervisor.versions;
    void deployment.stop();
    await version.stop(0);
    return configure(...args);
  };
  await expect(deployment.deploy(plan)).rejects.toThrow("The deployment was stopped before it was ready.");
});

test("a detached supervisor that crashes logs the reason", async () => {
  chain.write({ "crash.cjs": 'process.on("SIGUSR2", () => { throw new Error("a bug of ours"); });' });
  chain.env.NODE_OPTIONS = `--require ${chain.path("crash.cjs")}`;
  onTestFinished(() => void delete chain.env.NODE_OPTIONS);
  const { pid } = await chain.deploy(ONE_PROCESS);
  process.kill(pid, "SIGUSR2");
  await expect.poll(() => isAlive(pid)).toBe(false);
  expect((await chain.weaver("logs")).stdout).toMatch(/FATAL.*the supervisor crashed.*a bug of ours/);
});
