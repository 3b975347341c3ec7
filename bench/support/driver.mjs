// The load, which is the same for every contender. It runs in the calling process, and is told
// over HTTP when to run a round.
import { json } from "node:stream/consumers";
import { setTimeout } from "node:timers/promises";
import { percentile } from "./report.mjs";

/** Reading the clock costs as much as a colocated call, so only one call in this many is timed. */
const TIMED = 16;

const TEXT = "thirty-three bytes of plain text.";
const BYTES = Buffer.alloc(2 ** 20, "weaver");
export const ORDER = {
  id: "0b9f6c1e-6f0e-4f6b-9d55-0c1a7c2f4e11",
  customer: { name: "Ada Example", email: "ada@example.com", city: "Springfield", zip: 12345 },
  items: Array.from({ length: 10 }, (_, index) => ({
    sku: `SKU-${1000 + index}`,
    title: `A product with a name of ordinary length, no. ${index}`,
    quantity: index + 1,
    price: 9.99 + index,
    gift: index % 2 === 0,
  })),
};

/** Each message, and the check of its echo. */
const CASES = {
  small: [TEXT, (reply) => reply === TEXT],
  order: [ORDER, (reply) => reply.customer.zip === 12345 && reply.items[9].title === ORDER.items[9].title],
  bytes: [BYTES, (reply) => reply.length === BYTES.length && reply.at(-1) === BYTES.at(-1)],
};

async function round(echo, { message, inFlight, durationMs, pauseMs }) {
  const [value, isRight] = CASES[message];
  const call = echo[message];
  const latencies = [];
  const startedAt = performance.now();
  let calls = 0;
  let going = true;
  const caller = async () => {
    while (going) {
      if (pauseMs) await setTimeout(pauseMs);
      const sentAt = calls++ % TIMED === 0 ? performance.now() : 0;
      if (!isRight(await call(value))) throw new Error(`a wrong reply to the ${message} message`);
      if (sentAt === 0) continue;
      const now = performance.now();
      if (latencies.length < 100_000) latencies.push(now - sentAt);
      going = now - startedAt < durationMs;
    }
  };
  await Promise.all(Array.from({ length: inFlight }, caller));
  const perSecond = (1000 * calls) / (performance.now() - startedAt);
  return { calls, perSecond, p50Ms: percentile(latencies, 0.5), p99Ms: percentile(latencies, 0.99) };
}

/** A request handler that runs a round against `echo`, an object with a function for each message. */
export function driver(echo) {
  return async (request, response) => {
    const result = await round(echo, await json(request)).catch((error) => ({ error: String(error) }));
    response.setHeader("connection", "close").end(JSON.stringify(result));
  };
}
