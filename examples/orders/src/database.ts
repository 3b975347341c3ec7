// One small interface over a PostgreSQL server and over PGlite, which is PostgreSQL in a folder.
import { setTimeout as sleep } from "node:timers/promises";

export type Query = <Row>(sql: string, values?: unknown[]) => Promise<Row[]>;

export interface Database {
  /** Runs `work` in one serializable transaction. It may run several times, so it must do nothing but query. */
  transaction<T>(work: (query: Query) => Promise<T>): Promise<T>;
  close(): Promise<void>;
}

const SERIALIZATION_FAILURE = "40001";
const MAX_ATTEMPTS = 10;

/** Runs `attempt` again while it fails with one of the SQLSTATE codes, a bounded number of times. */
export async function retryOn<T>(codes: string[], attempt: () => Promise<T>): Promise<T> {
  for (let count = 1; ; count++) {
    try {
      return await attempt();
    } catch (error) {
      if (count === MAX_ATTEMPTS || !codes.includes((error as { code: string }).code)) throw error;
      await sleep(Math.random() * 2 ** count);
    }
  }
}

export async function openServer(url: string, poolSize: number, onError: (error: Error) => void) {
  const { Pool } = await import("pg");
  const pool = new Pool({ connectionString: url, max: poolSize, connectionTimeoutMillis: 10_000 });
  // A dropped connection is an `error` event, which would end the process if nobody listened.
  pool.on("connect", (client) => client.on("error", onError)).on("error", () => {});

  async function once<T>(work: (query: Query) => Promise<T>): Promise<T> {
    const client = await pool.connect();
    let reusable = true;
    try {
      await client.query("BEGIN ISOLATION LEVEL SERIALIZABLE");
      const result = await work(async (sql, values) => (await client.query(sql, values)).rows);
      await client.query("COMMIT");
      return result;
    } catch (error) {
      await client.query("ROLLBACK").catch(() => {
        reusable = false;
      });
      throw error;
    } finally {
      client.release(!reusable);
    }
  }

  return {
    transaction: (work) => retryOn([SERIALIZATION_FAILURE], () => once(work)),
    close: () => pool.end(),
  } satisfies Database;
}

/** Opens PGlite in a folder, or in memory without one. It runs one transaction at a time. */
export async function openEmbedded(folder?: string) {
  const { PGlite } = await import("@electric-sql/pglite");
  const db = await PGlite.create(folder);
  return {
    transaction: (work) =>
      db.transaction((tx) =>
        work(async <Row>(sql: string, values?: unknown[]) => (await tx.query<Row>(sql, values)).rows),
      ),
    close: () => db.close(),
  } satisfies Database;
}
