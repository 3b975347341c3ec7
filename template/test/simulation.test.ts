import { test } from "vitest";
import { RemoteCallError } from "weaver-ts";
import { fc, simulate, workload } from "weaver-ts/sim";
import { SeatMap, Seats } from "../src/seats.js";
import { SoldOut, Tickets } from "../src/tickets.js";
import { app } from "../src/weaver.gen.js";

// The simulator runs this many times, each with other calls, orders of events, lost messages and crashes.
const bookings = workload("bookings", (sim) => {
  // A fake survives crashes, as a database does.
  sim.fake(Seats, new SeatMap());
  const tickets = sim.get(Tickets);
  const seatOf = new Map<string, number>();

  sim.op("book", [fc.constantFrom("Ada", "Bob", "Cy")], async (guest) => {
    try {
      seatOf.set(guest, await tickets.book(guest));
    } catch (error) {
      if (!(error instanceof SoldOut || error instanceof RemoteCallError)) throw error;
    }
  });
  sim.invariant("no two guests share a seat", () => new Set(seatOf.values()).size === seatOf.size);
});

test("no seat is sold twice, whatever fails", async () => {
  await simulate(app, bookings, { executions: 500 });
}, 60_000);
