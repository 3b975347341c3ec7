import { randomUUID } from "node:crypto";
import pg from "pg";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { exampleFiles, ORDERS_PACKAGES as PACKAGES } from "../support/example.js";
import { startPostgres } from "../support/postgres.js";
import { pidsOf } from "../support/processes.js";
import { Project, project } from "../support/project.js";

const ITEMS = [
  { sku: "mug", quantity: 2 },
  { sku: "kettle", quantity: 1 },
];
const TOTAL_CENTS = 7300;
const SLOW = { timeout: 120_000 };

function post(address: string, key: string, items = ITEMS) {
  return fetch(`http://${address}/api/orders`, {
    method: "POST",
    headers: { "content-type": "application/json", "idempotency-key": key },
    body: JSON.stringify({ email: "ada@example.com", cardToken: "tok_visa", items }),
    signal: AbortSignal.timeout(60_000),
  });
}

/** Four customers who order again and again, and repeat a failed request with its key. */
function customers(address: string) {
  const acknowledged = new Map<string, string>();
  const failures: string[] = [];
  let open = true;
  const loops = [1, 2, 3, 4].map(async () => {
    for (let key = randomUUID(); open; ) {
      try {
        const response = await post(address, key);
        if (response.status !== 201) throw new Error(`${response.status} ${await response.text()}`);
        acknowledged.set(key, (await response.json()).id);
        key = randomUUID();
      } catch (error) {
        failures.push(String(error.cause ?? error));
      }
    }
  });
  const stop = async () => {
    open = false;
    await Promise.all(loops);
  };
  onTestFinished(stop);
  const more = (count: number) => {
    const wanted = acknowledged.size + count;
    return expect.poll(() => acknowledged.size, SLOW).toBeGreaterThanOrEqual(wanted);
  };
  return { acknowledged, failures, more, stop };
}

async function expectAllKept(address: string, ids: Iterable<string>) {
  for (const id of ids) {
    const order = await (await fetch(`http://${address}/api/orders/${id}`)).json();
    expect(order).toMatchObject({ id, status: "confirmed", items: ITEMS, chargedCents: TOTAL_CENTS });
  }
}

describe("on PostgreSQL", () => {
  const orders = new Project(exampleFiles("orders"), PACKAGES);
  let postgres: Awaited<ReturnType<typeof startPostgres>>;
  let sql: pg.Client;
  let address: string;

  beforeAll(async () => {
    postgres = await startPostgres();
    sql = new pg.Client(postgres.url());
    await sql.connect();
    Object.assign(orders.env, { DATABASE_URL: postgres.url() });
    address = (await orders.foreground("deploy", "postgres.toml")).status.listeners.api;
  });

  afterAll(async () => {
    await orders.remove();
    await sql?.end();
    await postgres?.stop();
  });

  /** Makes the server run `body` before each insert into `items`, for the rest of the test. */
  async function beforeEachItem(body: string) {
    await sql.query(`
      CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body}; RETURN NEW; END $$;
      CREATE TRIGGER meddle BEFORE INSERT ON items FOR EACH ROW EXECUTE FUNCTION meddle()`);
    onTestFinished(() => sql.query("DROP FUNCTION meddle CASCADE"));
  }

  async function rowsFor(key: string) {
    const { rows } = await sql.query(
      `SELECT id, (SELECT count(*)::int FROM items WHERE order_id = id) AS items,
              (SELECT sum(cents)::int FROM charges WHERE order_id = id) AS cents
       FROM orders WHERE idempotency_key = $1`,
      [key],
    );
    return rows;
  }

  test("twenty requests at once with one key make one order and one charge", async () => {
    const answers = await Promise.all(Array.from({ length: 20 }, () => post(address, "racing")));
    const ids = new Set(await Promise.all(answers.map(async (answer) => (await answer.json()).id)));
    expect(answers.map(({ status }) => status)).toEqual(Array(20).fill(201));
    expect(await rowsFor("racing")).toEqual([...ids].map((id) => ({ id, items: 2, cents: TOTAL_CENTS })));
  });

  test("an order whose second item cannot be written leaves nothing behind", async () => {
    await beforeEachItem("IF NEW.line = 1 THEN RAISE disk_full; END IF");
    expect((await post(address, "torn")).status).toBe(500);
    expect(await rowsFor("torn")).toEqual([]);
  });

  test("a serialization failure is retried", async () => {
    // A sequence keeps counting through a rollback.
    await sql.query("CREATE SEQUENCE attempts");
    await beforeEachItem("IF nextval('attempts') <= 3 THEN RAISE serialization_failure; END IF");
    expect((await post(address, "retried")).status).toBe(201);
    expect(await rowsFor("retried")).toMatchObject([{ items: 2, cents: TOTAL_CENTS }]);
    expect((await sql.query("SELECT last_value::int FROM attempts")).rows).toEqual([{ last_value: 5 }]);
  });

  test("no acknowledged order is lost when processes are killed under load", async () => {
    const load = customers(address);
    const killed = new Set<number>();
    const living = async (name?: string) =>
      pidsOf(await orders.status(), name).filter((pid) => pid && !killed.has(pid));
    // One replica of each component in turn, and then every process at once.
    for (const name of [
      "orders.Repository",
      "orders.Payment",
      "orders.Notification",
      "orders.Api",
      undefined,
    ]) {
      await load.more(20);
      for (const pid of (await living(name)).slice(0, name ? 1 : undefined)) {
        killed.add(pid);
        process.kill(pid, "SIGKILL");
      }
    }
    await load.more(20);
    await load.stop();

    expect(load.failures.length).toBeGreaterThan(0);
    await expectAllKept(address, load.acknowledged.values());
    for (const [key, id] of load.acknowledged) {
      expect(await rowsFor(key)).toEqual([{ id, items: 2, cents: TOTAL_CENTS }]);
    }
  });
});

test("on PGlite, a rollout under load fails no request and loses no order", async () => {
  const orders = project(exampleFiles("orders"), PACKAGES);
  const { status: before } = await orders.foreground("deploy");
  const load = customers(before.listeners.api);
  await load.more(20);

  orders.write({ "src/notification.ts": orders.read("src/notification.ts").replace("Thank you", "Thanks") });
  expect(await orders.weaver("deploy", "--detach")).toMatchObject({ code: 0 });
  await load.more(20);
  await load.stop();

  const after = await orders.status();
  expect(pidsOf(after, "orders.Repository")).toHaveLength(1);
  expect(pidsOf(after, "orders.Repository")).not.toEqual(pidsOf(before, "orders.Repository"));
  expect(load.failures).toEqual([]);
  await expectAllKept(before.listeners.api, load.acknowledged.values());
});
