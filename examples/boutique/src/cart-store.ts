import { component, type Int32, settings } from "weaver-ts";
import { Recent } from "./recent.js";

export interface CartItem {
  productId: string;
  quantity: Int32;
}

export interface Basket {
  /** It becomes the order's id. */
  id: string;
  items: CartItem[];
}

/** All that is stored about one user. */
export interface CartRecord {
  /** Counts the writes. */
  revision: Int32;
  open?: Basket;
  /** The basket that went to checkout last, kept so that the checkout can be repeated. */
  claimed?: Basket;
}

export class MemoryCartStore {
  private readonly records: Recent<CartRecord>;

  constructor(maxUsers: number) {
    this.records = new Recent(maxUsers);
  }

  async read(user: string): Promise<CartRecord> {
    return this.records.get(user) ?? { revision: 0 };
  }

  /** Stores the record if it is the next revision, and says whether it was. */
  async write(user: string, record: CartRecord): Promise<boolean> {
    if (record.revision !== (this.records.get(user)?.revision ?? 0) + 1) return false;
    this.records.set(user, record);
    return true;
  }
}

/** Keeps carts in memory, each user's on one replica. A shop that must not lose any would use a database. */
export const CartStore = component({
  name: "boutique.CartStore",
  config: settings<{ maxUsers: number }>({ maxUsers: 100_000 }),
  create: ({ config }) => new MemoryCartStore(config.maxUsers),
  methods: {
    read: { idempotent: true, routeBy: (user) => user },
    // Not idempotent: a repeat of a write that succeeded would report that it had failed.
    write: { routeBy: (user) => user },
  },
});
