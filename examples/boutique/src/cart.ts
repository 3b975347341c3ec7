import { randomUUID } from "node:crypto";
import { type Client, component, type Int32, StatusError } from "weaver-ts";
import { type Basket, type CartItem, type CartRecord, CartStore } from "./cart-store.js";

export const MAX_QUANTITY = 99;
const MAX_ATTEMPTS = 5;

type Change = (record: CartRecord) => CartRecord;

class Carts {
  /** Each user's latest update, while it runs. */
  private readonly updating = new Map<string, Promise<unknown>>();

  constructor(private readonly store: Client<typeof CartStore>) {}

  async get(user: string): Promise<Basket | undefined> {
    return (await this.store.read(user)).open;
  }

  async add(user: string, productId: string, quantity: Int32): Promise<void> {
    await this.update(user, (record) => {
      const { id, items } = record.open ?? { id: randomUUID(), items: [] };
      const old = items.find((item) => item.productId === productId);
      const added = { productId, quantity: (old?.quantity ?? 0) + quantity };
      if (quantity < 1 || added.quantity > MAX_QUANTITY) {
        throw new StatusError("INVALID_ARGUMENT", `A cart can hold 1 to ${MAX_QUANTITY} of a product.`);
      }
      return { ...record, open: { id, items: [...items.filter((item) => item !== old), added] } };
    });
  }

  async empty(user: string): Promise<void> {
    await this.update(user, (record) => ({ ...record, open: undefined }));
  }

  /** Takes a basket out of the cart for checkout. A repeat returns the same items. */
  async claim(user: string, basketId: string): Promise<CartItem[]> {
    const { claimed } = await this.update(user, (record) =>
      record.open?.id === basketId ? { revision: record.revision, claimed: record.open } : record,
    );
    if (claimed?.id !== basketId)
      throw new StatusError("FAILED_PRECONDITION", "That cart is no longer open.");
    return claimed.items;
  }

  /** Routing brings a user's updates to one replica, so queueing them here spares the store most conflicts. */
  private async update(user: string, change: Change): Promise<CartRecord> {
    const apply = () => this.apply(user, change);
    const mine = this.updating.get(user)?.then(apply, apply) ?? apply();
    this.updating.set(user, mine);
    try {
      return await mine;
    } finally {
      if (this.updating.get(user) === mine) this.updating.delete(user);
    }
  }

  /** Routing is not a lock: it is the revision that keeps two replicas from undoing each other's writes. */
  private async apply(user: string, change: Change): Promise<CartRecord> {
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const before = await this.store.read(user);
      const after = change(before);
      if (after === before) return before;
      if (await this.store.write(user, { ...after, revision: before.revision + 1 })) return after;
    }
    throw new StatusError("ABORTED", "The cart is being changed elsewhere. Please try again.");
  }
}

const byUser = (user: string): string => user;

/** Each user's shopping cart. */
export const Cart = component({
  name: "boutique.Cart",
  refs: { store: CartStore },
  create: ({ refs }) => new Carts(refs.store),
  methods: {
    get: { routeBy: byUser, idempotent: true },
    add: { routeBy: byUser },
    empty: { routeBy: byUser },
    claim: { routeBy: byUser, idempotent: true },
  },
});
