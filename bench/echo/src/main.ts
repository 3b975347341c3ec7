import { component, type Int32 } from "weaver-ts";
import { driver } from "../../support/driver.mjs";

export interface Order {
  id: string;
  customer: { name: string; email: string; city: string; zip: Int32 };
  items: { sku: string; title: string; quantity: Int32; price: number; gift: boolean }[];
}

export const Echo = component({
  name: "bench.Echo",
  create: () => ({
    small: async (value: string) => value,
    order: async (value: Order) => value,
    bytes: async (value: Uint8Array) => value,
  }),
});

export const Driver = component({
  name: "bench.Driver",
  refs: { echo: Echo },
  listeners: ["driver"],
  create({ refs, listeners }) {
    listeners.driver.serve(driver(refs.echo));
  },
});
