import { component } from "weaver-ts";

/** A plain class. In a real app it would talk to a database. */
export class SeatMap {
  private readonly guests = new Map<number, string>();

  /** Gives the seat to the guest unless another has it. Says whether it is now theirs. */
  async claim(seat: number, guest: string): Promise<boolean> {
    if (!this.guests.has(seat)) this.guests.set(seat, guest);
    return this.guests.get(seat) === guest;
  }

  async taken(): Promise<Map<number, string>> {
    return new Map(this.guests);
  }
}

/** Who sits where. */
export const Seats = component({
  name: "app.Seats",
  create: () => new SeatMap(),
  // These may safely run twice, so a call whose reply is lost is sent again.
  methods: { claim: { idempotent: true }, taken: { idempotent: true } },
});
