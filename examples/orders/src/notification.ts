import { component } from "weaver-ts";
import type { Order } from "./order.js";
import { Repository } from "./repository.js";

/** Tells customers about their orders. Its outbox is the log. */
export const Notification = component({
  name: "orders.Notification",
  refs: { repository: Repository },
  create: ({ refs, log }) => ({
    /** Sends first and records second, so a crash in between repeats a message and never loses one. */
    async confirm({ id, email, items }: Order): Promise<void> {
      const contents = items.map(({ sku, quantity }) => `${quantity} × ${sku}`).join(", ");
      log.info({ orderId: id, to: email }, `Thank you for your order of ${contents}.`);
      await refs.repository.markConfirmed(id);
    },
  }),
  methods: { confirm: { idempotent: true } },
});
