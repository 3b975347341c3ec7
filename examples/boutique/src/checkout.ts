import { component, type Int32 } from "weaver-ts";
import { Cart } from "./cart.js";
import type { CartItem } from "./cart-store.js";
import { Catalog } from "./catalog.js";
import { Currency } from "./currency.js";
import { Email } from "./email.js";
import { type CurrencyCode, type Money, plus, times } from "./money.js";
import { type Card, CardDeclined, Payment, type VerifiedCard } from "./payment.js";
import { type Address, Shipping } from "./shipping.js";

export interface Line {
  productId: string;
  name: string;
  quantity: Int32;
  cost: Money;
}

export interface Bill {
  lines: Line[];
  shipping: Money;
  total: Money;
}

export interface OrderRequest {
  user: string;
  basketId: string;
  currency: CurrencyCode;
  email: string;
  address: Address;
  card: Card;
}

export interface Order extends Bill {
  id: string;
  address: Address;
  card: VerifiedCard;
  transactionId: string;
  trackingCode: string;
}

/** Turns a cart into an order. */
export const Checkout = component({
  name: "boutique.Checkout",
  refs: {
    cart: Cart,
    catalog: Catalog,
    currency: Currency,
    payment: Payment,
    shipping: Shipping,
    email: Email,
  },
  errors: [CardDeclined],
  create: ({ refs, log }) => ({
    /** What the items would cost, with shipping. */
    async bill(items: CartItem[], currency: CurrencyCode): Promise<Bill> {
      let weightGrams = 0;
      const lines = await Promise.all(
        items.map(async ({ productId, quantity }) => {
          const product = await refs.catalog.get(productId);
          weightGrams += product.weightGrams * quantity;
          const each = await refs.currency.convert(product.price, currency);
          return { productId, name: product.name, quantity, cost: times(each, quantity) };
        }),
      );
      const shipping = await refs.currency.convert(await refs.shipping.quote(weightGrams), currency);
      return { lines, shipping, total: lines.map((line) => line.cost).reduce(plus, shipping) };
    },

    /** Every step is keyed by the basket's id, so a repeat finishes the same order and starts no other. */
    async placeOrder({ user, basketId: id, address, ...request }: OrderRequest): Promise<Order> {
      // First, so that a mistyped card leaves the cart as it was.
      const card = await refs.payment.verify(request.card);
      const items = await refs.cart.claim(user, id);
      const bill = await this.bill(items, request.currency);
      const transactionId = await refs.payment.charge(id, card, bill.total);
      const trackingCode = await refs.shipping.ship(id, address, items);
      const order = { ...bill, id, address, card, transactionId, trackingCode };
      await refs.email
        .confirm(request.email, order)
        .catch((err) => log.warn({ err, id }, "sent no confirmation"));
      return order;
    },
  }),
  methods: { bill: { idempotent: true }, placeOrder: { idempotent: true } },
});
