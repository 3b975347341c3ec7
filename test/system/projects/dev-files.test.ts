// Which changes restart `weaver dev`, other than changes to code.
import { renameSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { CONFIG, project } from "../../support/project.js";

const MAIN = `import { execSync } from "node:child_process";
import { once } from "node:events";
import fs, { readFileSync } from "node:fs";
import { readdir, writeFile } from "node:fs/promises";
import { text } from "node:stream/consumers";
import { Worker } from "node:worker_threads";
import { component, settings } from "weaver-ts";

/** Reads a file that it then writes, in each way that an app may. */
async function writeOwnFiles() {
  fs.mkdirSync("uploads/new", { recursive: true });
  for (const file of ["state.json", "out.txt", "shell.txt", "worker.txt"]) if (fs.existsSync(file)) readFileSync(file);
  await readdir("uploads");
  await writeFile(\`uploads/\${Math.random()}.json\`, "{}");
  fs.writeFileSync("state.tmp", String(Math.random()));
  fs.renameSync("state.tmp", "state.json");
  await once(fs.createWriteStream("out.txt", { flags: "a" }).end("more"), "close");
  execSync("echo more >>shell.txt");
  await once(new Worker('import("node:fs").then((fs) => fs.appendFileSync("worker.txt", "more"))', { eval: true, execArgv: [] }), "exit");
}

export const Main = component({
  name: "a.Main",
  listeners: ["web"],
  config: settings<{ x: string }>(),
  async create({ config, listeners }) {
    await writeOwnFiles();
    const data = {
      pid: process.pid,
      x: config.x,
      query: readFileSync(new URL("./q.sql", import.meta.url), "utf8"),
      page: await text(fs.createReadStream(".pages/index.html")),
      migrations: await readdir("migrations"),
    };
    listeners.web.serve((_, response) => writeOwnFiles().then(() => response.end(JSON.stringify(data))));
  },
});`;

function startDev(files) {
  const app = project(files);
  const { output } = app.start("dev");
  const printed = (text) => expect.poll(output, { timeout: 120_000 }).toMatch(text);
  return { app, printed, count: (text) => output().split(text).length - 1 };
}

test("dev restarts for .env and for what the app reads, and not for what the app writes", async () => {
  const { app, printed, count } = startDev({
    "weaver.toml": `${CONFIG}[a.Main]\nx = "\${DEV_X:-none}"`,
    ".env": "DEV_X=e1",
    "src/main.ts": MAIN,
    "src/q.sql": "one",
    "migrations/1.sql": "",
    // If the generator made this folder, that would start the app a second time.
    "proto/.keep": "",
  });
  await printed(/index\.html.*Nothing is serving/s);
  app.write({ ".pages/index.html": "first" });
  await printed(" is running in one process");
  const { listeners } = await app.status();
  const served = async () => (await fetch(`http://${listeners.web}`)).json();
  expect(await served()).toMatchObject({ x: "e1", query: "one", page: "first" });

  const edits = [
    [() => app.write({ "src/q.sql": "two" }), { query: "two" }],
    [() => renameSync(app.path(".draft"), app.path(".env")), { x: "e2" }],
    [() => app.write({ ".pages/index.html": "second" }), { page: "second" }],
    [() => app.write({ "migrations/2.sql": "" }), { migrations: ["1.sql", "2.sql"] }],
    [() => rmSync(app.path(".env")), { x: "none" }],
  ];
  app.write({ ".draft": "DEV_X=e2", "notes.txt": "the app never reads this" });
  for (const [index, [edit, expected]] of edits.entries()) {
    edit();
    await expect.poll(() => count("Reloaded in"), { timeout: 120_000 }).toBeGreaterThan(index);
    expect(await served()).toMatchObject(expected);
  }
  // A mistake is reported only after each earlier change has been handled.
  const { pid } = await served();
  app.write({ "weaver.toml": "[" });
  await printed("The last good version is serving.");
  expect([count("Reloaded in"), (await served()).pid]).toEqual([edits.length, pid]);
});

test("dev ends the loop of an app whose child process rewrites, at each start, a file that the app has read", async () => {
  const { printed, count } = startDev({
    "count.txt": "",
    "bump.sh": "echo more >> count.txt",
    "src/main.ts": `import { execSync } from "node:child_process";
      import { readFileSync } from "node:fs";
      import { component } from "weaver-ts";
      readFileSync("count.txt");
      execSync("sh bump.sh");
      export const Main = component({ name: "a.Main", create: () => ({}) });`,
  });
  await printed("count.txt changes after each start");
  expect(count("Reloaded in")).toBe(3);
});
