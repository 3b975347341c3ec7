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

const sum = (numbers: Iterable<number>) => [...numbers].reduce((total, number) => total + number, 0);
const mugs = (items: CartItem[]) => sum(items.map((item) => item.quantity));

/** A call may fail or be refused. Any other error is a bug. */
function tolerate(error: unknown): undefined {
  if (!(error instanceof RemoteCallError || error instanceof StatusError)) throw error;
}

let ordersPlaced = 0;

const shopping = workload("shopping", (sim) => {
  // The fakes are the outside world, which no crash erases: a database, a card network and a carrier.
  const centsCharged = new Map<string, number>();
  const mugsShipped = new Map<string, number>();
  const mugsInBasket = new Map<string, number>();
  const store = new MemoryCartStore(10);
  sim.fake(CartStore, {
    read: (user) => store.read(user),
    async write(user, record) {
      const written = await store.write(user, record);
      if (written && record.open) mugsInBasket.set(record.open.id, mugs(record.open.items));
      return written;
    },
  });
  sim.fake(Payment, {
    verify: async () => ({ brand: "Visa", lastFour: "4242" }),
    async charge(orderId, _card, { amount }) {
      if (!centsCharged.has(orderId)) centsCharged.set(orderId, amount);
      return orderId;
    },
  });
  sim.fake(Shipping, {
    quote: async () => usd(0),
    async ship(orderId, _address, items) {
      mugsShipped.set(orderId, mugs(items));
      return orderId;
    },
  });

  const cart = sim.get(Cart);
  const checkout = sim.get(Checkout);
  const users = fc.constantFrom("ada", "bob");
  let mugsWanted = 0;
  let mugsAcknowledged = 0;

  sim.op("add", [users, fc.integer({ min: 1, max: 3 })], async (user, quantity) => {
    mugsWanted += quantity;
    await cart.add(user, "mug", quantity).then(() => {
      mugsAcknowledged += quantity;
    }, tolerate);
  });

  sim.op("check out", [users], async (user) => {
    const basket = await cart.get(user).catch(tolerate);
    const order =
      basket && (await checkout.placeOrder({ ...DETAILS, user, basketId: basket.id }).catch(tolerate));
    if (!order) return;
    ordersPlaced++;
    expect(centsCharged.get(order.id)).toBe(order.total.amount);
    expect(mugsShipped.get(order.id)).toBe(mugs(order.lines));
  });

  sim.invariant("no mug is added twice", () => sum(mugsInBasket.values()) <= mugsWanted);
  sim.invariant("no mug that was added is lost", () => sum(mugsInBasket.values()) >= mugsAcknowledged);
  sim.invariant("a charge is for what its basket held", () =>
    [...centsCharged].every(([id, cents]) => cents / MUG_CENTS === mugsInBasket.get(id)),
  );
  sim.invariant("what ships has been paid for", () =>
    [...mugsShipped].every(([id, count]) => centsCharged.get(id) === count * MUG_CENTS),
  );
});

test("checkout charges once and ships what was paid for, through lost messages and crashes", async () => {
  await simulate(app, shopping, { components: [Checkout], executions: 300 });
  expect(ordersPlaced).toBeGreaterThan(0);
});
