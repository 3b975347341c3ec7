import type { Int32 } from "weaver-ts";

export const CURRENCY_CODES = ["USD", "EUR", "GBP", "CAD", "JPY"] as const;
export type CurrencyCode = (typeof CURRENCY_CODES)[number];

export interface Money {
  currency: CurrencyCode;
  /** In the currency's smallest unit: cents, pence or yen. */
  amount: Int32;
}

export function usd(cents: number): Money {
  return { currency: "USD", amount: cents };
}

export function unitsPerWhole(currency: CurrencyCode): number {
  return currency === "JPY" ? 1 : 100;
}

export function times({ currency, amount }: Money, count: number): Money {
  return { currency, amount: amount * count };
}

export function plus(a: Money, b: Money): Money {
  if (a.currency !== b.currency) throw new TypeError(`cannot add ${b.currency} to ${a.currency}`);
  return { currency: a.currency, amount: a.amount + b.amount };
}

const FORMATS = Object.fromEntries(
  CURRENCY_CODES.map((currency) => [currency, new Intl.NumberFormat("en", { style: "currency", currency })]),
) as Record<CurrencyCode, Intl.NumberFormat>;

export function format({ currency, amount }: Money): string {
  return FORMATS[currency].format(amount / unitsPerWhole(currency));
}
