import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { isAlive, pidsOf } from "../../support/processes.js";
import { freePort } from "../../support/programs.js";
import { CONFIG, project } from "../../support/project.js";
import { DebuggerClient, inspectorUrl } from "./debugger-client.js";

const TIMEOUTS = ["call", "start", "stop", "health"].map((name) => `${name}_timeout = "1s"`).join("\n");
/** Longer than any wait under those timeouts, the longest of which is 4 s. Only time can show that. */
const LONG_PAUSE_MS = 4500;

function shop(files = {}) {
  return project({
    "weaver.toml": `${CONFIG}${TIMEOUTS}`,
    "src/setup.ts": `export function unused() {
        return "not the first statement";
      }
      console.log("setup ran");`,
    "src/prices.ts": `import { setTimeout as sleep } from "node:timers/promises";
      import { component, context } from "weaver-ts";
      export const Prices = component({
        name: "shop.Prices",
        async create({ onStop }) {
          console.log("creating");
          await sleep(10);
          onStop(async () => {
            console.log("stopping");
            await sleep(10);
            console.log("stopped");
          });
          return {
            async quote(count: number): Promise<number> {
              const { signal } = context();
              const total: number = count * 7;
              await sleep(50, undefined, { signal });
              return total;
            },
          };
        },
      });`,
    "src/main.ts": `import "./setup.js";
      import { component, withContext } from "weaver-ts";
      import { Prices } from "./prices.js";
      export const Web = component({
        name: "shop.Web",
        refs: { prices: Prices },
        listeners: ["web"],
        create({ refs, listeners }) {
          listeners.web.serve(async ({ url }, response) => {
            if (url === "/crash") process.exit(1);
            const timeoutMs = url === "/deadline" ? 2000 : undefined;
            response.end(String(await withContext({ timeoutMs }, () => refs.prices.quote(3))));
          });
        },
      });`,
    ...files,
  });
}

const get = async (status, path = "/") => (await fetch(`http://${status.listeners.web}${path}`)).text();

test("--inspect-brk stops at the first line, and no timeout ends a pause in create, a call or onStop", async () => {
  const [user, port] = [shop(), await freePort()];
  const { child, done, output } = user.start("run", `--inspect-brk=${port}`);
  const client = await DebuggerClient.attach(port);
  expect((await client.paused()).file).toBe(user.path("src/setup.ts"));
  await expect.poll(output).toContain(`Debugger listening on ${client.socket.url}\n`);
  expect(output()).not.toContain("setup ran");
  for (const text of ['"creating"', "count * 7", '"stopping"'])
    await client.breakAt(user.path("src/prices.ts"), text);
  await client.resume();
  const holdAt = async (line: string) => {
    expect((await client.paused()).line).toBe(line);
    await sleep(LONG_PAUSE_MS);
    await client.resume();
  };

  await holdAt('console.log("creating");');
  await expect.poll(output).toContain(" is running in one process");
  const answer = get(await user.status(), "/deadline");
  await holdAt("const total: number = count * 7;");
  expect(await answer).toBe("21");
  child.kill("SIGINT");
  await holdAt('console.log("stopping");');
  const { code, all } = await done;
  expect([code, all]).toEqual([0, expect.stringContaining("stopped")]);
  expect(all).not.toMatch(/WARN|ERROR/);
});

test("under dev the port survives a save, a failed save and a crash, and Ctrl-C ends a pause", async () => {
  const [user, port] = [shop({ "weaver.toml": CONFIG }), await freePort()];
  const { child, done, output, status } = await user.foreground("dev", `--inspect=localhost:${port}`);
  const pauseInCall = async (client: DebuggerClient, text: string) => {
    await client.breakAt(user.path("src/prices.ts"), text);
    const answer = get(status);
    expect(await (await client.paused()).evaluate("count")).toBe(3);
    return { answer };
  };
  const first = await DebuggerClient.attach(port);
  const before = await pauseInCall(first, "count * 7");
  user.write({ "src/prices.ts": user.read("src/prices.ts").replace("* 7", "* 8") });
  await first.closed;
  expect(await before.answer).toBe("21");
  await expect.poll(output).toContain("Reloaded in");

  const second = await DebuggerClient.attach(port, first);
  user.write({ "src/setup.ts": 'throw new Error("a mistake");' });
  await expect.poll(output).toContain("The last good version is serving.");
  expect(await inspectorUrl(port)).toBe(second.socket.url);

  // Node would keep a process that has a debugger from exiting.
  await DebuggerClient.attach(port);
  await expect(get(status, "/crash")).rejects.toThrow();
  const third = await DebuggerClient.attach(port, second);
  expect(await get(status)).toBe("24");

  const after = await pauseInCall(third, "count * 8");
  const pids = pidsOf(await user.status());
  child.kill("SIGINT");
  expect(await after.answer).toBe("24");
  expect((await done).code).toBe(0);
  expect(pids.filter(isAlive)).toEqual([]);
});

test("deploy debugs the one replica of a component, whose callers wait for it", async () => {
  const [user, port] = [shop({ "package.json": "{}" }), await freePort()];
  const flags = ["--detach", "--inspect=shop.Prices", `--inspect-port=${port}`];
  expect(await user.weaver("deploy", ...flags)).toMatchObject({ code: 0 });
  const status = await user.status();
  expect([pidsOf(status, "shop.Prices").length, pidsOf(status, "shop.Web").length]).toEqual([1, 2]);
  const client = await DebuggerClient.attach(port);
  await client.breakAt(user.path("src/prices.ts"), "count * 7");
  const answer = get(status);
  expect(await (await client.paused()).evaluate("process.pid")).toBe(pidsOf(status, "shop.Prices")[0]);
  await sleep(LONG_PAUSE_MS);
  await client.resume();
  expect(await answer).toBe("21");

  expect(await user.weaver("run", `--inspect=${port}`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(
      `The debugger (--inspect) cannot listen on 127.0.0.1:${port}: the port is in use.`,
    ),
  });
  expect(await user.weaver("deploy", "--inspect=Prices")).toMatchObject({
    code: 1,
    stderr: '--inspect: there is no component named "Prices". Did you mean "shop.Prices"?\n',
  });
  user.write({ "weaver.toml": CONFIG });
  expect(await user.weaver("deploy")).toMatchObject({ code: 0 });
  expect(await inspectorUrl(port)).toBeUndefined();
  expect(pidsOf(await user.status(), "shop.Prices")).toHaveLength(2);
});

test("Ctrl-C ends the wait for a debugger", async () => {
  const { child, done, output } = shop().start("run", "--inspect-brk=0", "weaver.toml");
  await expect.poll(output, { timeout: 60_000 }).toContain("app/0 waits for a debugger to attach");
  child.kill("SIGINT");
  const { code, all } = await done;
  expect([code, all.includes("setup ran")]).toEqual([0, false]);
});

test.each([
  ["deploy --target ssh --inspect=shop.Web", 2, "--inspect does not work with --target ssh."],
  ["deploy --target kube --inspect-brk=shop.Web", 2, "--inspect-brk does not work with --target kube."],
  ["deploy --inspect=9230", 2, "--inspect=COMPONENT --inspect-port=9230"],
  ["run --inspect=70000", 2, 'such as 9230 or 0.0.0.0:9229, and not "70000"'],
  ["run --inspect missing.toml", 1, "missing.toml"],
])("weaver %s is refused", async (args, code, message) => {
  expect(await project().weaver(...args.split(" "))).toMatchObject({
    code,
    stderr: expect.stringContaining(message),
  });
});
