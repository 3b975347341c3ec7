import { type Client, component, StatusError } from "weaver-ts";
import { Store } from "./store.js";

export class InsufficientFunds extends StatusError {
  readonly balance: number;

  constructor(balance: number) {
    super("FAILED_PRECONDITION", `the balance is only ${balance}`);
    this.balance = balance;
  }
}

export interface Teller {
  /** Returns the new balance. */
  deposit(user: string, amount: number): Promise<number>;
  /** Returns the new balance, or throws InsufficientFunds. */
  withdraw(user: string, amount: number): Promise<number>;
}

function checked(amount: number): number {
  if (Number.isSafeInteger(amount) && amount >= 0) return amount;
  throw new StatusError("INVALID_ARGUMENT", `${amount} is not a whole amount of 0 or more`);
}

/** Has a bug on purpose: two withdrawals can both pass the check before either one is booked. */
export function racyTeller(store: Client<typeof Store>): Teller {
  return {
    deposit: async (user, amount) => store.add(user, checked(amount)),
    async withdraw(user, amount) {
      const balance = await store.get(user);
      if (checked(amount) > balance) throw new InsufficientFunds(balance);
      return store.add(user, -amount);
    },
  };
}

/** Checks and books in one step of the Store. */
export function correctedTeller(store: Client<typeof Store>): Teller {
  return {
    ...racyTeller(store),
    async withdraw(user, amount) {
      const balance = await store.takeIfCovered(user, checked(amount));
      if (amount > balance) throw new InsufficientFunds(balance);
      return balance - amount;
    },
  };
}

/** A bank that can be overdrawn. */
export const Bank = component({
  name: "bank.Bank",
  refs: { store: Store },
  errors: [InsufficientFunds],
  create: ({ refs }) => racyTeller(refs.store),
});

/** A bank that cannot be overdrawn. */
export const CorrectedBank = component({
  name: "bank.CorrectedBank",
  refs: { store: Store },
  errors: [InsufficientFunds],
  create: ({ refs }) => correctedTeller(refs.store),
});
