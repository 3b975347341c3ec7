// The simulator: its speed beside fast-check's scheduler, and how soon it finds known bugs.
import { execFileSync } from "node:child_process";
import path from "node:path";
import { buildSync } from "esbuild";
import { REPO, weaver } from "./support/processes.mjs";
import { figure, median, printTable, ratio, withSpread } from "./support/report.mjs";

const ROUNDS = 5;
const BUNDLE = path.join(REPO, ".cache/bench-sim.cjs");
const CONTENDERS = {
  ours: "weaver-ts, no faults",
  oursWithFaults: "weaver-ts, all faults",
  peer: "fc.scheduler(), every request and reply",
  peerStoreOnly: "fc.scheduler(), the Store's replies only",
};

/** Each has a process of its own, because the simulator's async hooks would slow the peer's promises. */
function measure(name) {
  return JSON.parse(execFileSync(process.execPath, [BUNDLE, name], { stdio: ["ignore", "pipe", 2] }));
}

function speed() {
  const names = Object.keys(CONTENDERS);
  const rounds = Array.from({ length: ROUNDS }, () => names.map(measure));
  const all = (index) => rounds.map((round) => round[index]);
  printTable([
    ["10 operations an execution", "operations/s", "ours is"],
    ...names.map((name, index) => [
      CONTENDERS[name],
      withSpread(all(index)),
      name.startsWith("ours") ? "" : ratio(median(all(0)), median(all(index))),
    ]),
  ]);
}

function row(name, caught, ...more) {
  const all = (key) => caught.map((run) => run[key]);
  const range = (key) => [...new Set([Math.min(...all(key)), Math.max(...all(key))])].join(" to ");
  const executions = `${figure(median(all("executions")))} / ${figure(Math.max(...all("executions")))}`;
  return [
    name,
    `${caught.length}/20`,
    executions,
    figure(median(all("ms"))),
    range("ops"),
    range("faults"),
    ...more,
  ];
}

function bugs() {
  const heading = ["bug", "caught", "executions, median / most", "median ms", "operations", "faults"];
  const caught = measure("race").filter(({ kind }) => kind === "invariant");
  printTable([heading, row("the bank's race", caught)]);
  const { executions, ops, durationMs } = measure("long");
  console.log(
    `The corrected bank passed ${figure(executions)} executions (${figure(ops)} operations) in ${figure(durationMs / 1000)} s.\n`,
  );
  const planted = measure("planted").map(({ name, caught, alarms }) => row(name, caught, alarms));
  printTable([[...heading, "false alarms"], ...planted]);
}

export default async function sim() {
  weaver(["generate", path.join(REPO, "test/fixtures/planted/weaver.toml")]);
  const entryPoints = [path.join(REPO, "bench/sim/main.ts")];
  buildSync({ entryPoints, outfile: BUNDLE, bundle: true, platform: "node", packages: "external" });
  speed();
  bugs();
}
