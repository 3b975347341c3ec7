import { RemoteCallError } from "weaver-ts";
import { fc, workload } from "weaver-ts/sim";
import { type Bank, type CorrectedBank, InsufficientFunds } from "./src/bank.js";
import { MemoryStore, Store } from "./src/store.js";

export const user = fc.constantFrom("alice", "bob");
export const amount = fc.nat(100);

/** A refusal and a lost call are part of life. Anything else that is thrown is a bug. */
export function tolerate(error: unknown): void {
  if (!(error instanceof InsufficientFunds || error instanceof RemoteCallError)) throw error;
}

export function banking(component: typeof Bank | typeof CorrectedBank) {
  return workload(component.name, (sim) => {
    const store = new MemoryStore({ alice: 100, bob: 100 });
    sim.fake(Store, store);
    const bank = sim.get(component);
    sim.op("deposit", [user, amount], (user, amount) => bank.deposit(user, amount).catch(tolerate));
    sim.op("withdraw", [user, amount], (user, amount) => bank.withdraw(user, amount).catch(tolerate));
    sim.invariant("no overdraft", () => store.lowestBalance() >= 0);
  });
}
