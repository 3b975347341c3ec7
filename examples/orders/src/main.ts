import { randomUUID } from "node:crypto";
import express, { type ErrorRequestHandler } from "express";
import { type CreateContext, component, type Int32, RemoteCallError, settings } from "weaver-ts";
import { z } from "zod";
import { Notification } from "./notification.js";
import { CardDeclined, KeyReused } from "./order.js";
import { Payment } from "./payment.js";
import { Repository } from "./repository.js";

const IdempotencyKey = z
  .string()
  .regex(/^[!-~]{1,200}$/, "Idempotency-Key must be 1 to 200 ASCII characters");

/** The HTTP API. */
export const Api = component({
  name: "orders.Api",
  refs: { repository: Repository, payment: Payment, notification: Notification },
  config: settings<{ priceCents: Record<string, Int32> }>(),
  listeners: ["api"],
  create({ refs, config: { priceCents }, listeners, log }) {
    const Item = z
      .object({ sku: z.enum(Object.keys(priceCents)), quantity: z.int().min(1).max(1000) })
      .transform((item) => ({ ...item, priceCents: priceCents[item.sku] as Int32 }));
    const Body = z.object({
      email: z.email().max(254),
      cardToken: z.string().regex(/^tok_\w+$/, 'must look like "tok_visa"'),
      items: z.array(Item).min(1).max(100),
    });

    const app = express();

    // Each step may safely run twice, so a repeat of the request finishes what a failure cut short.
    app.post("/api/orders", express.json(), async (request, response) => {
      const key = IdempotencyKey.parse(request.get("idempotency-key") ?? randomUUID());
      const { cardToken, ...wanted } = Body.parse(request.body);
      const order = await refs.repository.place(key, wanted);
      if (order.status === "unpaid") await refs.payment.charge(order.id, order.totalCents, cardToken);
      if (order.status !== "confirmed") await refs.notification.confirm(order);
      response.status(201).location(`/api/orders/${order.id}`);
      response.json(await refs.repository.get(order.id));
    });

    app.get("/api/orders/:id", async (request, response) => {
      const id = z.uuid().safeParse(request.params.id).data;
      const order = id && (await refs.repository.get(id));
      if (order) response.json(order);
      else response.status(404).json({ error: "there is no such order" });
    });

    app.use(answerErrors(log));
    listeners.api.serve(app);
  },
});

function answerErrors(log: CreateContext["log"]): ErrorRequestHandler {
  return (error, _request, response, _next) => {
    const answer = (status: number, message: string, more = {}): void => {
      response.status(status).json({ error: message, ...more });
    };
    if (error instanceof z.ZodError) return answer(400, error.issues.map(describeIssue).join("; "));
    if (error instanceof CardDeclined) return answer(402, error.message, { orderId: error.orderId });
    if (error instanceof KeyReused) return answer(422, error.message);
    // Express's own refusals, such as a body that is not JSON.
    if (error.status >= 400 && error.status < 500) return answer(error.status, error.message);
    log.error(error);
    answer(error instanceof RemoteCallError ? 503 : 500, "try again with the same Idempotency-Key");
  };
}

function describeIssue({ path, message }: z.core.$ZodIssue): string {
  return path.length > 0 ? `${path.join(".")}: ${message}` : message;
}
