// What the real ssh makes of its arguments. With -G it prints that, and connects to nothing.
import { chmodSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { SshHost } from "#src/deploy/ssh/ssh-host.js";
import { project } from "../support/project.js";

/** Probes a host, with `script` first on the PATH as ssh. */
function probeWith(name: string, script: string) {
  const app = project({ config: "RemoteCommand tmux\n", "bin/ssh": `#!/bin/sh\n${script}\n` });
  chmodSync(app.path("bin/ssh"), 0o755);
  vi.stubEnv("PATH", `${app.path("bin")}:${process.env.PATH}`);
  onTestFinished(() => void vi.unstubAllEnvs());
  const config = { node: "node", dir: "state", options: ["-F", app.path("config")] };
  return { app, probe: new SshHost(name, "shop", config).probe() };
}

test.each([
  ["ada@web", "ada", "web", 22],
  ["ada@[::1]:2222", "ada", "::1", 2222],
  ["ada+prod@corp.example@web:2222", "ada+prod@corp.example", "web", 2222],
])("ssh takes the host %s, though its config has a RemoteCommand", async (name, user, host, port) => {
  const { app, probe } = probeWith(name, `PATH=\${PATH#*:}; exec ssh -G "$@" >"$0.out"`);
  await expect(probe).rejects.toThrow("is not Node");
  expect(app.read("bin/ssh.out").split("\n")).toEqual(
    expect.arrayContaining([`user ${user}`, `hostname ${host}`, `port ${port}`]),
  );
});

test("a refused login is told with a command that the user can run", async () => {
  const { probe } = probeWith("ada@web:2222", "echo 'Permission denied (publickey).' >&2; exit 255");
  await expect(probe).rejects.toThrow('Check that "ssh -p 2222 ada@web" logs in');
});
