import { component, settings } from "weaver-ts";
import { openEmbedded, openServer } from "./database.js";
import { KeyReused } from "./order.js";
import { OrderStore } from "./order-store.js";

interface RepositorySettings {
  /** `embedded` for PGlite in the data folder, `memory` for PGlite in memory, or a `postgres://` URL. */
  source: string;
  /** The most connections that one replica opens to a server. */
  poolSize: number;
}

const SERVER_URL = /^postgres(ql)?:\/\//;

/** Keeps the orders. */
export const Repository = component({
  name: "orders.Repository",
  config: settings<RepositorySettings>({ source: "embedded", poolSize: 10 }, ({ source }) => {
    if (source === "embedded" || source === "memory" || SERVER_URL.test(source)) return;
    throw new Error('source must be "embedded", "memory" or a postgres:// URL');
  }),
  errors: [KeyReused],
  async create({ config: { source, poolSize }, dataDir, log, onStop }) {
    const db = SERVER_URL.test(source)
      ? await openServer(source, poolSize, ({ message }) => log.warn(`lost a connection: ${message}`))
      : await openEmbedded(source === "embedded" ? dataDir : undefined);
    onStop(() => db.close());
    return OrderStore.open(db);
  },
  methods: {
    place: { idempotent: true },
    get: { idempotent: true },
    recordCharge: { idempotent: true },
    markConfirmed: { idempotent: true },
  },
});
