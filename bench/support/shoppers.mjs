// The load on the boutique: shoppers who each take the same round of 20 requests. Every page is checked.
import { setTimeout } from "node:timers/promises";
import { Pool } from "undici";

const SHOPPERS = 32;
const PRODUCTS = ["mug", "teapot", "bowl", "lamp", "planter", "candle", "tote", "beanie", "rug"];
const CHECKOUT =
  "email=a@example.com&street=s&city=c&postcode=p&country=x&card=4242424242424242&month=1&year=2099";

const view = (index) => ({ path: `/product/${PRODUCTS[index % PRODUCTS.length]}`, has: "You may also like" });
const add = (index) => ({ path: "/cart", body: `product=${PRODUCTS[index]}&quantity=1`, status: 303 });
const cart = { path: "/cart", has: "Your cart" };
const currency = { path: "/currency", body: "currency=EUR", status: 303 };
const VISIT = [
  { path: "/", has: "Flatweave Rug" },
  currency,
  ...[0, 3, 6].flatMap((index) => [view(index), view(index + 1), view(index + 2), add(index), cart]),
  view(9),
  currency,
  { path: "/checkout", body: CHECKOUT, has: "Thank you" },
];

const randomGapMs = (perSecond) => (-Math.log(1 - Math.random()) * 1000) / perSecond;

export function shoppers(address) {
  const pool = new Pool(`http://${address}`);
  let count = 0;
  // Each starts at another step, so that any moment has the whole mix.
  const newShopper = () => ({ cookie: `user=shopper-${count}; currency=EUR`, step: count++ % 15 });
  const idle = Array.from({ length: SHOPPERS }, newShopper);

  async function visit(latencies) {
    const shopper = idle.shift() ?? newShopper();
    const { path, body, status = 200, has = "" } = VISIT[shopper.step++ % VISIT.length];
    const headers = { cookie: shopper.cookie, "content-type": "application/x-www-form-urlencoded" };
    const sentAt = performance.now();
    const response = await pool.request({ method: body ? "POST" : "GET", path, body, headers });
    const page = await response.body.text();
    latencies.push(performance.now() - sentAt);
    if (response.statusCode !== status || !page.includes(has))
      throw new Error(`${path} gave ${response.statusCode}`);
    idle.push(shopper);
  }

  // Both loads resolve to each request's latency in milliseconds.
  return {
    async flatOut(durationMs) {
      const [latencies, endAt] = [[], performance.now() + durationMs];
      const loop = async () => {
        while (performance.now() < endAt) await visit(latencies);
      };
      await Promise.all(Array.from({ length: SHOPPERS }, loop));
      return latencies;
    },
    /** Requests arrive at random moments, whether or not the earlier ones have been answered. */
    async atRate(perSecond, durationMs) {
      const [latencies, visits, startedAt] = [[], [], performance.now()];
      for (let dueAt = 0; dueAt < durationMs; dueAt += randomGapMs(perSecond)) {
        const waitMs = startedAt + dueAt - performance.now();
        if (waitMs > 0) await setTimeout(waitMs);
        visits.push(visit(latencies));
      }
      await Promise.all(visits);
      return latencies;
    },
    close: () => pool.close(),
  };
}
