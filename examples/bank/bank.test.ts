import { expect, test } from "vitest";
import { SimulationFailure, simulate } from "weaver-ts/sim";
import { Bank, CorrectedBank } from "./src/bank.js";
import { app } from "./src/weaver.gen.js";
import { banking } from "./workload.js";

test("the race is found, and shrunk to two withdrawals that overdraw by 1", async () => {
  for (let seed = 1; seed <= 20; seed++) {
    const options = { components: [Bank], seed, executions: 1000, graveyard: false } as const;
    const failure: SimulationFailure = await simulate(app, banking(Bank), options).catch((error) => error);
    expect(failure).toBeInstanceOf(SimulationFailure);
    expect(failure.ops.map(({ name }) => name)).toEqual(["withdraw", "withdraw"]);
    expect(failure.ops.reduce((sum, { args }) => sum + Number(args[1]), 0)).toBe(101);
    expect(failure.history.filter(({ kind }) => kind === "fault")).toEqual([]);
  }
});

test("the corrected bank is never overdrawn", async () => {
  const stats = await simulate(app, banking(CorrectedBank), {
    components: [CorrectedBank],
    executions: 1000,
  });
  expect(stats.executions).toBe(1000);
});
