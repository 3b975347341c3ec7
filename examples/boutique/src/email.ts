import { component } from "weaver-ts";
import type { Order } from "./checkout.js";
import { format } from "./money.js";

/** Writes to customers. Its outbox is the log, at the debug level. */
export const Email = component({
  name: "boutique.Email",
  create: ({ log }) => ({
    async confirm(to: string, order: Order): Promise<void> {
      const text = [
        `Thank you for your order. It is on its way to ${order.address.city} as ${order.trackingCode}.`,
        ...order.lines.map(({ quantity, name, cost }) => `${quantity} × ${name}: ${format(cost)}`),
        `Shipping: ${format(order.shipping)}`,
        `Total: ${format(order.total)}`,
      ].join("\n");
      log.debug({ to, text }, "sent a confirmation");
    },
  }),
});
