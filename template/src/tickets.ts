import { component, StatusError, settings } from "weaver-ts";
import { Seats } from "./seats.js";

export class SoldOut extends StatusError {
  constructor() {
    super("FAILED_PRECONDITION", "every seat is taken");
  }
}

/** Books seats. */
export const Tickets = component({
  name: "app.Tickets",
  refs: { seats: Seats },
  config: settings<{ seats: number }>({ seats: 10 }),
  errors: [SoldOut],
  create: ({ refs, config }) => ({
    /** Returns the guest's seat, which is the first free one unless they have one already. */
    async book(guest: string): Promise<number> {
      const taken = await refs.seats.taken();
      for (let seat = 1; seat <= config.seats; seat++) {
        if (taken.has(seat) && taken.get(seat) !== guest) continue;
        const won = await refs.seats.claim(seat, guest);
        // Another booking may have taken the seat meanwhile. Remove this check, and run `npm test`.
        if (!won) continue;
        return seat;
      }
      throw new SoldOut();
    },
  }),
  methods: { book: { idempotent: true } },
});
