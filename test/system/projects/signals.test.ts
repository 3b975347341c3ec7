// What an app sees of signals and of the IPC channel.
import { expect, test } from "vitest";
import { emptyProject } from "../../support/packed.js";
import { isAlive, pidsOf } from "../../support/processes.js";
import { succeed } from "../../support/programs.js";
import { CONFIG, project } from "../../support/project.js";

/** An app whose `/hold` answers once the file `release` exists. */
function appWith(handlers: string, config = "") {
  return project({
    "weaver.toml": `${CONFIG}replicas = { "a.Web" = 1 }\n${config}`,
    "src/main.ts": `import { existsSync } from "node:fs";
      import { createServer } from "node:http";
      import { setTimeout as sleep } from "node:timers/promises";
      import { component } from "weaver-ts";
      const say = (...words: unknown[]) => console.log("<" + words.join(" ") + ">");
      const server = createServer(async (request, response) => {
        if (request.url === "/hold") for (say("holding"); !existsSync("release"); ) await sleep(10);
        response.end("answered");
      });
      ${handlers}
      export const Web = component({
        name: "a.Web",
        listeners: ["web"],
        create({ listeners, onStop }) {
          listeners.web.attach(server);
          onStop(() => say("onStop"));
        },
      });`,
  });
}

const said = (output: string) => [...output.matchAll(/<(.*)>$/gm)].map(([, words]) => words);
const get = async (status, path = "/") => (await fetch(`http://${status.listeners.web}${path}`)).text();
const BOTH = 'for (const name of ["SIGTERM", "SIGINT"]) process.on(name, (...args) => say(...args));';

test("a handler that exits runs once, after the calls in flight, though every process is signalled", async () => {
  const user = appWith(
    `process.on("SIGTERM", () => server.close(() => { say("closed"); process.exit(0); }));`,
  );
  const { child, done, output, status } = await user.foreground("deploy");
  const held = get(status, "/hold");
  await expect.poll(output).toContain("<holding>");
  for (const pid of [...pidsOf(status), child.pid]) process.kill(pid, "SIGTERM");
  await expect.poll(async () => (await user.status()).state).toBe("stopping");
  user.write({ release: "" });
  expect(await held).toBe("answered");
  const { code, all } = await done;
  expect([code, said(all)]).toEqual([0, ["holding", "onStop", "closed"]]);
  expect(all).not.toMatch(/WARN|ERROR/);
});

test("a save runs SIGTERM's handlers and Ctrl-C SIGINT's, and the app sees no IPC channel", async () => {
  const user = appWith(`${BOTH}
    process.on("message", () => say("message"));
    process.disconnect?.();
    process.removeAllListeners("message").on("message", () => say("message"));
    say(typeof process.send, typeof process.connected, process.listenerCount("SIGTERM"));`);
  const { child, done, output, status } = await user.foreground("dev");
  expect(await get(status)).toBe("answered");
  user.write({ "src/main.ts": `${user.read("src/main.ts")}\nsay("saved");` });
  await expect.poll(output).toContain("Reloaded in");
  child.kill("SIGINT");
  const loaded = "undefined undefined 1";
  expect(said((await done).all)).toEqual([
    loaded,
    loaded,
    "saved",
    "onStop",
    "SIGTERM 15",
    "onStop",
    "SIGINT 2",
  ]);
});

test("a rollout and weaver stop wait for what handlers start, and not for what the app left open", async () => {
  const user = appWith(`setInterval(() => Promise.resolve(), 10);
    process.once("SIGINT", async () => {
      await sleep(1200);
      setTimeout(() => say("finished"), 1200);
    });`);
  const { done } = await user.foreground("deploy");
  expect(await user.weaver("deploy")).toMatchObject({ code: 0 });
  await user.weaver("stop");
  const { all } = await done;
  expect(said(all)).toEqual(["onStop", "finished", "onStop", "finished"]);
  expect(all).not.toMatch(/WARN|ERROR/);
});

test("a signal to one replica restarts it, and a handler gets stop_timeout, even a preloaded one", async () => {
  const user = appWith("", 'stop_timeout = "300ms"\nenv = ["NODE_OPTIONS=--require ./preload.cjs"]');
  user.write({
    "preload.cjs": 'process.once("SIGTERM", () => setInterval(() => {}, 10) && console.log("<preloaded>"));',
  });
  const { output, status } = await user.foreground("run");
  const [pid] = pidsOf(status);
  process.kill(pid, "SIGINT");
  process.kill(pid, "SIGTERM");
  await expect.poll(output).toContain("app/0 was stopped by SIGTERM");
  expect(said(output())).toEqual(["onStop", "preloaded"]);
  expect(output()).toContain("the app's signal handlers have not finished after 0.3s (stop_timeout)");
  expect(isAlive(pid)).toBe(false);
  expect(await get(status)).toBe("answered");
});

test("the handlers of Nest, signal-exit and close-with-grace run, and end the process", async () => {
  const installed = emptyProject();
  installed.write({ "package.json": "{}" });
  const packages = ["@nestjs/core@11", "@nestjs/common@11", "signal-exit@4", "close-with-grace@2"];
  await succeed("npm", ["install", "--ignore-scripts", ...packages], {
    cwd: installed.dir,
    env: installed.env,
  });
  const user = appWith(
    `import { createRequire } from "node:module";
    const load = createRequire(${JSON.stringify(installed.path("index.js"))});
    // These keep the process alive, and the wait for the handlers going.
    setInterval(() => {}, 1000);
    const linger = () => void setInterval(() => {}, 1000);
    process.on("exit", () => say("exit"));
    if (process.env.USE === "nest") {
      class Root {
        async onApplicationShutdown(signal: string) { await sleep(50); say("nest", signal); linger(); }
      }
      load("@nestjs/common").Module({})(Root);
      (await load("@nestjs/core").NestFactory.createApplicationContext(Root)).enableShutdownHooks();
    } else if (process.env.USE === "signal-exit") {
      load("signal-exit").onExit((_: unknown, signal: string) => { say("signal-exit", signal); linger(); });
    } else {
      load("close-with-grace")(async ({ signal }: { signal: string }) => {
        await sleep(50);
        say("close-with-grace", signal);
      });
    }`,
  );
  for (const name of ["nest", "signal-exit", "close-with-grace"]) {
    user.env.USE = name;
    const { child, done } = await user.foreground("run");
    child.kill("SIGTERM");
    const { code, all } = await done;
    expect([code, said(all)]).toEqual([0, ["onStop", `${name} SIGTERM`, "exit"]]);
    expect(all).not.toMatch(/WARN|ERROR/);
  }
});
