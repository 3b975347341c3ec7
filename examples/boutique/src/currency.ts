import { component, settings } from "weaver-ts";
import { CURRENCY_CODES, type CurrencyCode, type Money, unitsPerWhole } from "./money.js";

/** Converts between currencies, at the rates in its config section. */
export const Currency = component({
  name: "boutique.Currency",
  config: settings<{ perDollar: Record<CurrencyCode, number> }>(
    { perDollar: { USD: 1, EUR: 0.92, GBP: 0.79, CAD: 1.36, JPY: 150 } },
    ({ perDollar }) => {
      if (Object.values(perDollar).some((rate) => rate <= 0))
        throw new Error("every rate must be above zero");
    },
  ),
  create: ({ config: { perDollar } }) => ({
    async supported(): Promise<CurrencyCode[]> {
      return [...CURRENCY_CODES];
    },

    /** Rounds to the nearest unit of the target currency. */
    async convert(money: Money, to: CurrencyCode): Promise<Money> {
      const dollars = money.amount / unitsPerWhole(money.currency) / perDollar[money.currency];
      return { currency: to, amount: Math.round(dollars * perDollar[to] * unitsPerWhole(to)) };
    },
  }),
  methods: { supported: { idempotent: true }, convert: { idempotent: true } },
});
