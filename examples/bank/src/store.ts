import { component } from "weaver-ts";

/** Balances by user. */
export class MemoryStore {
  private readonly balances: Map<string, number>;

  constructor(balances: Record<string, number>) {
    this.balances = new Map(Object.entries(balances));
  }

  /** Returns a user's balance, which is 0 at first. */
  async get(user: string): Promise<number> {
    return this.balances.get(user) ?? 0;
  }

  /** Adds to a balance, whatever comes of it, and returns the new one. */
  async add(user: string, delta: number): Promise<number> {
    const balance = (this.balances.get(user) ?? 0) + delta;
    this.balances.set(user, balance);
    return balance;
  }

  /** Subtracts from a balance if that covers the amount. Returns the balance from before. */
  async takeIfCovered(user: string, amount: number): Promise<number> {
    const balance = this.balances.get(user) ?? 0;
    if (amount <= balance) this.balances.set(user, balance - amount);
    return balance;
  }

  lowestBalance(): number {
    let lowest = Infinity;
    for (const balance of this.balances.values()) lowest = Math.min(lowest, balance);
    return lowest;
  }
}

/** Keeps the balances. */
export const Store = component({
  name: "bank.Store",
  create: (): Omit<MemoryStore, "lowestBalance"> => new MemoryStore({ alice: 100, bob: 100 }),
  methods: { get: { idempotent: true } },
});
