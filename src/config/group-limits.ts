// The limits in `[serviceweaver.groups.NAME]` and `[TARGET.groups.NAME]`. NAME is any member of the group.
import type { ConfigValue } from "./config-value.js";
import { LIMIT_KEYS, type Limits, readLimits } from "./limits.js";
import { byComponent, type Group, unknownComponent } from "./placement.js";
import { GATEWAY } from "./system-components.js";

export interface AppLimits {
  /** The limits of every group that sets none of its own. */
  readonly limits: Limits;
  /** The limits of the other groups, under the name of each member. */
  readonly groupLimits: ReadonlyMap<string, Limits>;
}

/** The limits of a process that hosts `components`. If their groups differ, each limit is the highest. */
export function limitsOf({ limits, groupLimits }: AppLimits, components: readonly string[]): Limits {
  const [first = limits, ...others] = new Set(components.map((name) => groupLimits.get(name) ?? limits));
  if (others.length === 0) return first;
  const highest = { ...first };
  for (const key of Object.keys(highest) as (keyof Limits)[])
    highest[key] = Math.max(first[key], ...others.map((other) => other[key]));
  return highest;
}

/** Whether `key`, in a target's `groups` table, begins the section of a component such as `groups.Admin`. */
export function isComponentSection(key: string, names: readonly string[]): boolean {
  return names.some((name) => `${name}.`.startsWith(`groups.${key}.`));
}

/** The table that `section` has for each group, by the group's name. */
export function groupTables(section: ConfigValue, groups: readonly Group[]): Map<string, ConfigValue> {
  const tables = new Map<string, ConfigValue>();
  for (const [name, table] of section.layers.flatMap((layer) => groupTablesInFile(layer, groups)))
    tables.set(name, tables.get(name)?.overriddenBy(table) ?? table);
  return tables;
}

function groupTablesInFile(section: ConfigValue, groups: readonly Group[]): [string, ConfigValue][] {
  const members = groups.flatMap(({ components }) => components);
  const entries = [...section.child("groups").table()].filter(
    ([key]) => section.name === "serviceweaver" || !isComponentSection(key, members),
  );
  // The config may name the gateway though this target exposes nothing.
  const given = byComponent(entries, [...members, GATEWAY], (value, name) =>
    unknownComponent(value, name, members),
  );
  return groups.flatMap((group): [string, ConfigValue][] => {
    const [first, second] = given.filter(([name]) => group.components.includes(name));
    second?.[1].fail(
      `${second[0]} is in one group with ${first?.[0]}. Put the group's keys under one of them.`,
    );
    return first ? [[group.name, first[1]]] : [];
  });
}

/**
 * A group's keys override the keys of `app`, and the target's table for a group overrides the table under
 * [serviceweaver]. `targetKeys` are the other keys that the target's table may have.
 */
export function readGroupLimits(
  app: ReadonlyMap<string, ConfigValue>,
  [appSection, targetSection]: readonly [ConfigValue, ConfigValue],
  targetKeys: readonly string[],
  groups: readonly Group[],
): AppLimits["groupLimits"] {
  const [appTables, targetTables] = [groupTables(appSection, groups), groupTables(targetSection, groups)];
  const entries = groups.flatMap(({ name, components }): [string, Limits][] => {
    for (const tables of [appTables, targetTables]) {
      const replicas = tables.get(name)?.table().get("replicas");
      replicas?.fail(
        `${replicas.name} is not a known key. Write replicas = { "${name}" = 4 } under [serviceweaver].`,
      );
    }
    const own = [
      ...(appTables.get(name)?.table(LIMIT_KEYS) ?? []),
      ...(targetTables.get(name)?.table([...targetKeys, ...LIMIT_KEYS]) ?? []),
    ];
    if (own.length === 0) return [];
    const limits = readLimits(new Map([...app, ...own]));
    return components.map((component) => [component, limits]);
  });
  return new Map(entries);
}
