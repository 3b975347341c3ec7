import { component } from "weaver-ts";
import { CardDeclined } from "./order.js";
import { Repository } from "./repository.js";

/** Takes payments. It moves no real money: a charge is a row in the repository's ledger. */
export const Payment = component({
  name: "orders.Payment",
  refs: { repository: Repository },
  errors: [CardDeclined],
  create: ({ refs, log }) => ({
    /**
     * Charges for an order at most once. With a real provider, `orderId` is the idempotency key to give it.
     * @param cardToken Any token pays, except `tok_declined`.
     */
    async charge(orderId: string, cents: number, cardToken: string): Promise<void> {
      if (cardToken === "tok_declined") throw new CardDeclined(orderId);
      if (await refs.repository.recordCharge(orderId, cents)) log.info({ orderId, cents }, "charged");
    },
  }),
  methods: { charge: { idempotent: true } },
});
