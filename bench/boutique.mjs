// The shop in three placements, with one replica of each process. The baseline makes each call a
// plain unary RPC, as microservices do. CPU is that of all its processes, the supervisor too.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import path from "node:path";
import { cpuMs, memoryMiB, REPO, startWeaver } from "./support/processes.mjs";
import { figure, median, percentile, printTable, ratio, withSpread } from "./support/report.mjs";
import { shoppers } from "./support/shoppers.mjs";

const ROUNDS = 5;
const ROUND_MS = 3000;
const WARM_UP_MS = 15_000;

export default async function boutique() {
  const colocated = "examples/boutique/colocated.toml";
  const names = new Set(readFileSync(path.join(REPO, colocated), "utf8").match(/"boutique\.\w+"/g));
  const oneEach = (text) =>
    `${text}\n[multi.replicas]\n${[...names].map((name) => `${name} = 1`).join("\n")}\n`;
  const split = "examples/boutique/weaver.toml";
  const shops = [];
  for (const [name, ...config] of [
    ["multiplex = false", split, (text) => `${oneEach(text)}[grpc]\nmultiplex = false`],
    ["split", split, oneEach],
    ["colocated", colocated],
  ]) {
    const app = await startWeaver("deploy", ...config);
    shops.push({ name, ...app, load: shoppers(app.status.listeners.boutique) });
  }
  for (const { load } of shops) await load.flatOut(WARM_UP_MS);
  const [baseline] = await compare("32 shoppers, no pauses", shops, (load) => load.flatOut(ROUND_MS));
  const rate = Math.round(median(baseline.map(({ perSecond }) => perSecond)) * 0.75);
  await compare("75% of the baseline's most", shops, (load) => load.atRate(rate, ROUND_MS));
  for (const { load, stop } of shops) await load.close().then(stop);
  integrationTest();
}

async function compare(title, shops, run) {
  const results = shops.map(() => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, { load, pids }] of shops.entries()) {
      const [before, startedAt] = [cpuMs(pids), performance.now()];
      const latencies = await run(load);
      results[index].push({
        perSecond: (1000 * latencies.length) / (performance.now() - startedAt),
        cpuMs: (cpuMs(pids) - before) / latencies.length,
        p50Ms: percentile(latencies, 0.5),
        p99Ms: percentile(latencies, 0.99),
      });
    }
  }
  const all = (index, key) => results[index].map((result) => result[key]);
  const against = (index, key) => [
    withSpread(all(index, key)),
    index === 0 ? "" : ratio(median(all(0, key)), median(all(index, key))),
  ];
  printTable([
    [title, "requests/s", "CPU ms/request", "less by", "p50 ms", "lower by", "p99 ms", "MiB a replica"],
    ...shops.map(({ name, replicaPids }, index) => [
      name,
      withSpread(all(index, "perSecond")),
      ...against(index, "cpuMs"),
      ...against(index, "p50Ms"),
      figure(median(all(index, "p99Ms"))),
      `${replicaPids.length} × ${Math.round(median(replicaPids.map((pid) => memoryMiB(pid))))}`,
    ]),
  ]);
  return results;
}

/** The example's own tests, as vitest times them. */
function integrationTest() {
  const vitest = path.join(REPO, "node_modules/vitest/vitest.mjs");
  const args = [
    vitest,
    "run",
    "--project=node",
    "--reporter=json",
    "boutique/shop",
    "-t",
    "\\(local|fake catalog",
  ];
  const runs = Array.from({ length: ROUNDS }, () => {
    const { testResults } = JSON.parse(execFileSync(process.execPath, args, { cwd: REPO }));
    return testResults[0].assertionResults.filter(({ status }) => status === "passed");
  });
  printTable([
    ["integration test, local mode, start to stop", "ms"],
    ...runs[0].map(({ title }, index) => [title, withSpread(runs.map((run) => run[index].duration))]),
  ]);
}
