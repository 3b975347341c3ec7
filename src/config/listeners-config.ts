import { suggest } from "../component/user-error.js";
import { type ConfigValue, withAlias } from "./config-value.js";
import { type Address, FREE_PORT, readAddress } from "./units.js";

const AFFINITIES = ["none", "client-ip"] as const;

/** With "client-ip", the connections from one IP address go to one replica. */
export type Affinity = (typeof AFFINITIES)[number];

export interface ListenerSettings extends Address {
  readonly affinity?: Affinity | undefined;
}

/** Reads the [listeners] table, and then a target's. An override keeps the keys that it does not set. */
export function readListeners(sections: readonly ConfigValue[]): Map<string, ListenerSettings> {
  const chosen = new Map<string, { table: ConfigValue; address?: ConfigValue; affinity?: Affinity }>();
  for (const [name, value] of sections.flatMap((section) => [...section.table()])) {
    const earlier = chosen.get(name);
    const affinity = readAffinity(value);
    const address = value.isTable
      ? withAlias(value.table(["address", "local_address", "affinity"]), "address", "local_address").get(
          "address",
        )
      : value;
    chosen.set(name, {
      table: value,
      // As in 0.1.0, an empty table asks for a free port.
      address: address ?? (affinity && earlier?.address),
      affinity: affinity ?? earlier?.affinity,
    });
  }
  // Read only the addresses that apply, because an overridden one may use a variable that is not set.
  return new Map(
    [...chosen].map(([name, { table, address, affinity }]) => [
      name,
      { ...(address ? readAddress(address) : { ...FREE_PORT, origin: table }), affinity },
    ]),
  );
}

/** The `affinity` of a listener, if the listener's table has one. */
export function readAffinity(listener: ConfigValue): Affinity | undefined {
  const value = listener.isTable ? listener.table().get("affinity") : undefined;
  if (!value) return undefined;
  const text = value.string('"client-ip" or "none"');
  return (
    AFFINITIES.find((affinity) => affinity === text) ??
    value.fail(`${value.name} is not a kind of affinity. ${suggest(text, AFFINITIES)}`)
  );
}
