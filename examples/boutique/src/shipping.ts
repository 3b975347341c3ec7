import { createHash } from "node:crypto";
import { component, type Int32, settings } from "weaver-ts";
import type { CartItem } from "./cart-store.js";
import { type Money, usd } from "./money.js";

export interface Address {
  street: string;
  city: string;
  postcode: string;
  country: string;
}

/** Prices parcels and hands them to the carrier. */
export const Shipping = component({
  name: "boutique.Shipping",
  config: settings<{ baseCents: Int32; centsPerKg: Int32 }>({ baseCents: 499, centsPerKg: 150 }),
  create: ({ config, log }) => ({
    /** A base price, and a price for each kilogram that has been started. */
    async quote(weightGrams: Int32): Promise<Money> {
      return usd(config.baseCents + Math.ceil(weightGrams / 1000) * config.centsPerKg);
    },

    /** Returns the tracking code. It follows from the order's id, so a repeat names the same parcel. */
    async ship(orderId: string, address: Address, items: CartItem[]): Promise<string> {
      const code = `WB-${createHash("sha256").update(orderId).digest("hex").slice(0, 10).toUpperCase()}`;
      log.debug({ code, country: address.country, items }, "shipped");
      return code;
    },
  }),
  methods: { quote: { idempotent: true }, ship: { idempotent: true } },
});
