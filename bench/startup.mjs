// How long things take to start, what an idle replica holds, and how both grow with an app.
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import path from "node:path";
import { setTimeout } from "node:timers/promises";
import { contest, stopAll } from "./support/contest.mjs";
import { memoryMiB, REPO, startWeaver, weaver } from "./support/processes.mjs";
import { figure, median, printTable, withSpread } from "./support/report.mjs";

const ROUNDS = 3;
/** Inside the checkout, so that its apps find weaver-ts. */
const SCRATCH = path.join(REPO, ".cache/bench");

export default async function startup() {
  rmSync(SCRATCH, { recursive: true, force: true });
  const wide = [5, 50].map((count) => [`${count} components`, wideApp(count)]);
  const apps = [
    ["hello", "examples/hello/weaver.toml"],
    ["boutique", "examples/boutique/weaver.toml"],
    ...wide,
  ];
  const rows = [["from the command to ready", "processes", "ms", "idle replica, RSS MiB", "PSS MiB"]];
  for (const [name, config] of apps) {
    weaver(["generate", path.resolve(REPO, config)]);
    for (const command of ["run", "deploy"])
      rows.push([`${name}, ${command}`, ...(await timeToReady(command, config))]);
  }
  printTable(rows);

  for (const command of ["run", "deploy"]) {
    const field = [];
    for (const [name, config] of wide) {
      const app = await startWeaver(command, config);
      field.push({
        name,
        ...app,
        address: app.status.listeners.driver,
        measured: app.replicaPids.slice(0, 2),
      });
    }
    await contest(`${command}: one calls all others, 64 in flight`, field, {
      message: "small",
      inFlight: 64,
    });
    await stopAll(field);
  }

  const help = Array.from({ length: 9 }, () => {
    const startedAt = performance.now();
    weaver(["--help"]);
    return performance.now() - startedAt;
  });
  printTable([
    ["the edit loop", "ms"],
    ["weaver --help", withSpread(help)],
    ["weaver dev, hello: from saving a method's body to serving it", withSpread(await reloads())],
  ]);
  rmSync(SCRATCH, { recursive: true });
}

async function timeToReady(command, config) {
  const runs = [];
  for (let round = 0; round < ROUNDS; round++) {
    const { readyMs, replicaPids, stop } = await startWeaver(command, config);
    const typical = (kind) => median(replicaPids.map((pid) => memoryMiB(pid, kind)));
    runs.push({ readyMs, count: replicaPids.length, rss: typical("Rss"), pss: typical("Pss") });
    await stop();
  }
  const all = (key) => runs.map((run) => run[key]);
  return [runs[0].count, withSpread(all("readyMs")), figure(median(all("rss"))), figure(median(all("pss")))];
}

/** Writes an app in which one component calls each of the others in turn. Returns its config file. */
function wideApp(count) {
  const dir = path.join(SCRATCH, `wide-${count}`);
  const names = Array.from({ length: count - 1 }, (_, index) => `Echo${index}`);
  const echo = (name) =>
    `export const ${name} = component({ name: "wide.${name}", create: () => ({ small: async (value: string) => value }) });`;
  mkdirSync(dir, { recursive: true });
  writeFileSync(
    path.join(dir, "main.ts"),
    `import { component } from "weaver-ts";
    import { driver } from "../../../bench/support/driver.mjs";
    ${names.map(echo).join("\n")}
    export const Driver = component({
      name: "wide.Driver",
      refs: { ${names} },
      listeners: ["driver"],
      create({ refs, listeners }) {
        const all = Object.values(refs);
        let turn = 0;
        listeners.driver.serve(driver({ small: (value: string) => all[turn++ % all.length].small(value) }));
      },
    });`,
  );
  const replicas = ["Driver", ...names].map((name) => `"wide.${name}" = 1`);
  writeFileSync(
    path.join(dir, "weaver.toml"),
    `[serviceweaver]\nentry = "main.ts"\nreplicas = { ${replicas} }`,
  );
  return path.join(dir, "weaver.toml");
}

async function reloads() {
  const dir = path.join(SCRATCH, "hello");
  cpSync(path.join(REPO, "examples/hello"), dir, { recursive: true });
  const file = path.join(dir, "src/reverser.ts");
  const source = readFileSync(file, "utf8");
  const app = await startWeaver("dev", path.join(dir, "weaver.toml"));
  const times = [];
  for (let edit = 0; edit < 7; edit++) {
    // A person's pause between saves.
    await setTimeout(1500);
    const savedAt = performance.now();
    writeFileSync(file, source.replace('join("")', `join("${edit}")`));
    const page = () =>
      fetch(`http://${app.status.listeners.hello}/?name=ab`, { headers: { connection: "close" } });
    while (!(await (await page()).text()).includes(`b${edit}a`)) {
      if (performance.now() - savedAt > 30_000) throw new Error("the edit was never served");
      await setTimeout(20);
    }
    times.push(performance.now() - savedAt);
  }
  await app.stop();
  return times;
}
