import { expect, test } from "vitest";
import { RemoteCallError, StatusError } from "weaver-ts";
import { fc, simulate, workload } from "weaver-ts/sim";
import { Cart } from "./src/cart.js";
import { type CartItem, CartStore, MemoryCartStore } from "./src/cart-store.js";
import { Checkout } from "./src/checkout.js";
import { usd } from "./src/money.js";
import { Payment } from "./src/payment.js";
import { Shipping } from "./src/shipping.js";
import { app } from "./src/weaver.gen.js";

const DETAILS = {
  currency: "USD",
  email: "ada@example.com",
  address: { street: "12 Loom Lane", city: "Leeds", postcode: "LS1 1AA", country: "United Kingdom" },
  card: { number: "4242424242424242", expiryMonth: 12, expiryYear: 2099 },
} as const;
const MUG_CENTS = 1800;

/** A call may fail or be refused. Any other error is a bug. */
function tolerate(error: unknown): undefined {
  if (!(error instanceof RemoteCallError || error instanceof StatusError)) throw error;
}

let ordersPlaced = 0;

const shopping = workload("shopping", (sim) => {
  // The fakes are the outside world, which no crash erases: a database, a card network and a carrier.
  const centsCharged = new Map<string, number>();
  const mugsShipped = new Map<string, number>();
  sim.fake(CartStore, new MemoryCartStore(10));
  sim.fake(Payment, {
    verify: async () => ({ brand: "Visa", lastFour: "4242" }),
    async charge(orderId, _card, { amount }) {
      if (!centsCharged.has(orderId)) centsCharged.set(orderId, amount);
      return orderId;
    },
  });
  sim.fake(Shipping, {
    quote: async () => usd(0),
    async ship(orderId, _address, items: CartItem[]) {
      mugsShipped.set(orderId, items[0]?.quantity ?? 0);
      return orderId;
    },
  });

  const cart = sim.get(Cart);
  const checkout = sim.get(Checkout);
  const users = fc.constantFrom("ada", "bob");
  let mugsWanted = 0;

  sim.op("add", [users, fc.integer({ min: 1, max: 3 })], async (user, quantity) => {
    mugsWanted += quantity;
    await cart.add(user, "mug", quantity).catch(tolerate);
  });

  sim.op("check out", [users], async (user) => {
    const basket = await cart.get(user).catch(tolerate);
    const order =
      basket && (await checkout.placeOrder({ ...DETAILS, user, basketId: basket.id }).catch(tolerate));
    if (!order) return;
    ordersPlaced++;
    expect(centsCharged.get(order.id)).toBe(order.total.amount);
    expect(mugsShipped.get(order.id)).toBe(order.lines[0]?.quantity);
  });

  sim.invariant("what ships has been paid for", () =>
    [...mugsShipped].every(([orderId, mugs]) => centsCharged.get(orderId) === mugs * MUG_CENTS),
  );
  sim.invariant(
    "no mug is paid for twice",
    () => [...centsCharged.values()].reduce((sum, cents) => sum + cents, 0) <= mugsWanted * MUG_CENTS,
  );
});

test("checkout charges once and ships what was paid for, through lost messages and crashes", async () => {
  await simulate(app, shopping, { components: [Checkout], executions: 300 });
  expect(ordersPlaced).toBeGreaterThan(0);
});
