import { rmSync } from "node:fs";
import path from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Network } from "../../support/network.js";
import { succeed } from "../../support/programs.js";
import { CONFIG, project, REPO } from "../../support/project.js";
import { SshHosts } from "../../support/ssh-hosts.js";
import { nodeChecks } from "./node-checks.js";

const ONE_REPLICA = `${CONFIG}replicas = { "t.Checks" = 1 }\n`;

function reportsIn(output: string) {
  expect(output).toContain("REPORT ");
  return [...output.matchAll(/REPORT (.*) END/g)].map(([, report]) => JSON.parse(report));
}

test.each(["module", "commonjs"] as const)(
  "a %s project behaves under run, deploy and ssh as it does under tsc and Node",
  async (type) => {
    const network = new Network();
    onTestFinished(() => network.remove());
    await network.ready();
    const hosts = new SshHosts(network);
    await hosts.add("a");
    const config = `${ONE_REPLICA}[ssh]\nhosts = ["a"]\noptions = ["-F", "${hosts.config}"]\n`;
    const user = project({ ...nodeChecks(type), "weaver.toml": config }, ["reflect-metadata"]);

    await succeed(process.execPath, [path.join(REPO, "node_modules/typescript/bin/tsc"), "-p", user.dir]);
    const [expected] = reportsIn(await succeed(process.execPath, ["dist/plain.js"], { cwd: user.dir }));
    rmSync(user.path("dist"), { recursive: true });
    expect(expected).toMatchObject({
      seen: type === "module" ? "esm green" : "cjs green",
      order: ["set-up", "package", "pong", "ping", "checks", "lazy"],
      plugins: [
        ["a.js", "a"],
        ["b.js", "b"],
        ["c.js", "c"],
      ],
    });

    const { output } = await user.foreground("run");
    expect(reportsIn(output())).toEqual([expected]);
    await user.stopAll();

    const remote = await hosts.weaver(user, "deploy").done;
    expect(remote.code, remote.all).toBe(0);
    expect(reportsIn((await hosts.weaver(user, "logs").done).stdout)).toEqual([expected]);

    const deployed = await user.foreground("deploy");
    expect(reportsIn(deployed.output())).toEqual([expected]);

    // A replica that restarts runs what was deployed.
    rmSync(user.path("src"), { recursive: true });
    user.write({ "src/worker.ts": "throw 1", "src/plugins/d.ts": "", "package.json": "{}" });
    process.kill(deployed.status.components[0].replicas[0].pid, "SIGKILL");
    await expect.poll(() => reportsIn(deployed.output())).toEqual([expected, expected]);
  },
);
