import { randomUUID } from "node:crypto";
import { component, type Int32, StatusError } from "weaver-ts";
import type { Money } from "./money.js";
import { Recent } from "./recent.js";

export interface Card {
  number: string;
  expiryMonth: Int32;
  expiryYear: Int32;
}

/** What may be kept and shown of a card that has been checked. */
export interface VerifiedCard {
  brand: "Visa" | "Mastercard";
  lastFour: string;
}

export class CardDeclined extends StatusError {
  constructor(
    readonly field: keyof Card,
    message: string,
  ) {
    super("INVALID_ARGUMENT", message);
  }
}

function passesLuhnCheck(digits: string): boolean {
  const sum = [...digits].reverse().reduce((total, digit, index) => {
    const value = Number(digit) * (index % 2 === 1 ? 2 : 1);
    return total + (value > 9 ? value - 9 : value);
  }, 0);
  return sum % 10 === 0;
}

/** Checks cards and records charges. It moves no real money. */
export const Payment = component({
  name: "boutique.Payment",
  errors: [CardDeclined],
  create({ log }) {
    const transactions = new Recent<string>(100_000);
    return {
      async verify({ number, expiryMonth, expiryYear }: Card): Promise<VerifiedCard> {
        const digits = number.replace(/[ -]/g, "");
        if (!/^\d{16}$/.test(digits) || !passesLuhnCheck(digits)) {
          throw new CardDeclined("number", "That is not a valid card number.");
        }
        const brand = digits.startsWith("4") ? "Visa" : /^(5[1-5]|2[2-7])/.test(digits) && "Mastercard";
        if (!brand) throw new CardDeclined("number", "We take only Visa and Mastercard.");
        // Months count from 0 here, so this is the first moment after the card's last month.
        if (Date.UTC(expiryYear, expiryMonth) <= Date.now()) {
          throw new CardDeclined("expiryYear", "That card has expired.");
        }
        return { brand, lastFour: digits.slice(-4) };
      },

      /** Returns the id of the order's one transaction. A real provider takes `orderId` as its idempotency key. */
      async charge(orderId: string, card: VerifiedCard, total: Money): Promise<string> {
        const earlier = transactions.get(orderId);
        if (earlier) return earlier;
        const id = randomUUID();
        transactions.set(orderId, id);
        log.debug({ orderId, card, total }, "charged");
        return id;
      },
    };
  },
  methods: { verify: { idempotent: true }, charge: { idempotent: true, routeBy: (orderId) => orderId } },
});
