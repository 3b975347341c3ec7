import { randomUUID } from "node:crypto";
import { type Database, type Query, retryOn } from "./database.js";
import { type Item, KeyReused, type NewOrder, type Order } from "./order.js";

const TABLES = [
  `orders (
    id text PRIMARY KEY,
    idempotency_key text NOT NULL UNIQUE,
    email text NOT NULL,
    placed_at timestamptz NOT NULL DEFAULT now(),
    confirmed boolean NOT NULL DEFAULT false)`,
  `items (
    order_id text REFERENCES orders,
    line int4,
    sku text NOT NULL,
    quantity int4 NOT NULL,
    price_cents int4 NOT NULL,
    PRIMARY KEY (order_id, line))`,
  "charges (order_id text PRIMARY KEY REFERENCES orders, cents bigint NOT NULL)",
];

/** How CREATE TABLE IF NOT EXISTS fails when another replica is making the same table. */
const CREATED_MEANWHILE = ["23505", "42P07", "42710"];

/** Orders in SQL. Every method may safely run twice. */
export class OrderStore {
  private constructor(private readonly db: Database) {}

  static async open(db: Database): Promise<OrderStore> {
    for (const table of TABLES) {
      const sql = `CREATE TABLE IF NOT EXISTS ${table}`;
      await retryOn(CREATED_MEANWHILE, () => db.transaction((query) => query(sql)));
    }
    return new OrderStore(db);
  }

  /** Stores an order with its items, or returns the one that is already stored under the key. */
  place(key: string, order: NewOrder): Promise<Order> {
    return this.db.transaction(async (query) => {
      const id = randomUUID();
      const inserted = await query(
        `INSERT INTO orders (id, idempotency_key, email) VALUES ($1, $2, $3)
         ON CONFLICT (idempotency_key) DO NOTHING RETURNING id`,
        [id, key, order.email],
      );
      if (inserted.length > 0) {
        for (const [line, { sku, quantity, priceCents }] of order.items.entries()) {
          await query("INSERT INTO items VALUES ($1, $2, $3, $4, $5)", [id, line, sku, quantity, priceCents]);
        }
      }
      const stored = await read(query, "idempotency_key", key);
      if (!stored || request(stored) !== request(order)) throw new KeyReused();
      return stored;
    });
  }

  get(id: string): Promise<Order | undefined> {
    return this.db.transaction((query) => read(query, "id", id));
  }

  /** Records the order's one charge. Returns false if it had one already. */
  async recordCharge(orderId: string, cents: number): Promise<boolean> {
    const sql = "INSERT INTO charges VALUES ($1, $2) ON CONFLICT (order_id) DO NOTHING RETURNING cents";
    const inserted = await this.db.transaction((query) => query(sql, [orderId, cents]));
    return inserted.length > 0;
  }

  async markConfirmed(id: string): Promise<void> {
    await this.db.transaction((query) => query("UPDATE orders SET confirmed = true WHERE id = $1", [id]));
  }
}

/** What the customer asked for. Prices are left out: they may change between a request and its repeat. */
function request({ email, items }: NewOrder): string {
  return JSON.stringify([email, items.map(({ sku, quantity }) => [sku, quantity])]);
}

async function read(
  query: Query,
  column: "id" | "idempotency_key",
  value: string,
): Promise<Order | undefined> {
  type Row = { id: string; email: string; placed_at: Date; confirmed: boolean; cents: string | null };
  const [row] = await query<Row>(
    `SELECT id, email, placed_at, confirmed, cents::text
     FROM orders LEFT JOIN charges ON order_id = id WHERE ${column} = $1`,
    [value],
  );
  if (!row) return undefined;
  const items = await query<Item>(
    `SELECT sku, quantity, price_cents AS "priceCents" FROM items WHERE order_id = $1 ORDER BY line`,
    [row.id],
  );
  return {
    id: row.id,
    email: row.email,
    placedAt: row.placed_at,
    status: row.confirmed ? "confirmed" : row.cents === null ? "unpaid" : "paid",
    items,
    totalCents: items.reduce((sum, item) => sum + item.quantity * item.priceCents, 0),
    chargedCents: Number(row.cents),
  };
}
