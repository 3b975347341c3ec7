import { type Int32, StatusError } from "weaver-ts";

export interface Item {
  sku: string;
  quantity: Int32;
  priceCents: Int32;
}

export interface NewOrder {
  email: string;
  items: Item[];
}

export interface Order extends NewOrder {
  id: string;
  placedAt: Date;
  /** An order is `confirmed` once it is paid and the customer has been told. */
  status: "unpaid" | "paid" | "confirmed";
  totalCents: number;
  chargedCents: number;
}

export class KeyReused extends StatusError {
  constructor() {
    super("ALREADY_EXISTS", "this idempotency key was used for a different order");
  }
}

export class CardDeclined extends StatusError {
  constructor(readonly orderId: string) {
    super("FAILED_PRECONDITION", "the card was declined");
  }
}
