import { suggest } from "../component/user-error.js";
import type { ComponentSchema } from "../schema/model.js";
import type { ConfigValue } from "./config-value.js";
import { LIMIT_KEYS, type Limits, readLimits } from "./limits.js";
import { byComponent, type Group, readGroups, unknownComponent } from "./placement.js";
import { type Address, FREE_PORT, readAddress, readDurationMs } from "./units.js";

export const TARGETS = ["single", "multi", "ssh", "kube", "gke"] as const;
export type Target = (typeof TARGETS)[number];

/** Keys of [serviceweaver] that a target's section may override. */
const OVERRIDABLE = ["colocate", "replicas", "singletons", "rollout", "env", ...LIMIT_KEYS];
const SHARED_SECTIONS = ["listeners", "grpc"];

/** What the config has to know of the app to check its names. */
export type Outline = readonly {
  readonly name: string;
  readonly methods: readonly { readonly name: string }[];
}[];

export interface GrpcConfig {
  readonly address: Address;
  /** Each a component's name, or `component.method`. */
  readonly expose: readonly string[];
}

/** A config file, checked, as it applies to one target. */
export interface Config {
  readonly document: ConfigValue;
  readonly groups: readonly Group[];
  readonly limits: Limits;
  readonly rolloutMs: number;
  readonly env: Readonly<Record<string, string>>;
  readonly listeners: ReadonlyMap<string, Address>;
  readonly grpc: GrpcConfig | undefined;
  /** Each component's sections. A later one overrides an earlier one. */
  readonly sections: ReadonlyMap<string, readonly ConfigValue[]>;
}

/** Moves the value under Go's name for a key to ours. */
function withAlias(table: Map<string, ConfigValue>, key: string, goKey: string): Map<string, ConfigValue> {
  const value = table.get(goKey);
  if (value && table.has(key))
    value.fail(`${goKey} is another name for ${key}, which is set too. Remove one.`);
  return value ? table.set(key, value) : table;
}

export function appTable(document: ConfigValue): Map<string, ConfigValue> {
  const table = document.child("serviceweaver").table(["name", "entry", "binary", ...OVERRIDABLE]);
  return withAlias(table, "entry", "binary");
}

export function resolveConfig(document: ConfigValue, target: Target, outline: Outline): Config {
  const names = outline.map((component) => component.name);
  const overrides = document.child(target);
  const sections = new Map<string, ConfigValue[]>();
  // A mistake under [single] should not wait for the day that someone runs it.
  for (const other of ["single", "multi"]) componentSections(document.child(other), OVERRIDABLE, names);
  for (const [name, section] of [
    ...componentSections(document, ["serviceweaver", ...TARGETS], names),
    ...componentSections(overrides, OVERRIDABLE, names),
  ]) {
    sections.set(name, [...(sections.get(name) ?? []), section]);
  }
  const app = new Map([...appTable(document), ...overrides.table()]);
  const rollout = app.get("rollout");
  return {
    document,
    groups: readGroups(app, names),
    limits: readLimits(app),
    rolloutMs: rollout ? readDurationMs(rollout, 0) : 0,
    env: readEnv(app.get("env")),
    listeners: new Map([document, overrides].flatMap((layer) => readListeners(layer.child("listeners")))),
    grpc: readGrpc([document.child("grpc"), overrides.child("grpc")], outline),
    sections,
  };
}

function componentSections(layer: ConfigValue, keys: string[], names: string[]): [string, ConfigValue][] {
  const known = [...keys, ...SHARED_SECTIONS];
  const others = [...layer.table()].filter(([key]) => !known.includes(key));
  return byComponent(others, names, (value, name) => {
    if (/[./]/.test(name)) unknownComponent(value, name, names);
    const misplaced = layer.path.length === 0 && ["name", "entry", ...OVERRIDABLE].includes(name);
    const hint = misplaced ? "Put it under [serviceweaver]." : suggest(name, [...known, ...names]);
    return value.fail(`${value.name} is not a known key or component. ${hint}`);
  });
}

function readEnv(list: ConfigValue | undefined): Record<string, string> {
  const entries = (list?.list() ?? []).map((value) => {
    const match = /^([^=\0]+)=([^\0]*)$/.exec(value.string());
    return match?.slice(1) ?? value.fail(`${value.name} must have the form "NAME=value".`);
  });
  return Object.fromEntries(entries);
}

function readListeners(section: ConfigValue): [string, Address][] {
  return [...section.table()].map(([name, value]) => {
    if (!value.isTable) return [name, readAddress(value)];
    const address = withAlias(value.table(["address", "local_address"]), "address", "local_address").get(
      "address",
    );
    return [name, address ? readAddress(address) : { ...FREE_PORT, origin: value }];
  });
}

/** Fails if the config gives an address to a listener that no component declares. */
export function checkListenerNames(config: Config, declared: readonly string[]): void {
  for (const [name, { origin }] of config.listeners) {
    if (declared.includes(name)) continue;
    origin?.fail(
      `no component declares a listener named ${JSON.stringify(name)}. ${suggest(name, declared)}`,
    );
  }
}

function readGrpc(layers: ConfigValue[], outline: Outline): GrpcConfig | undefined {
  const section = layers.find((layer) => layer.raw !== undefined);
  if (!section) return undefined;
  const table = new Map(layers.flatMap((layer) => [...layer.table(["address", "expose"])]));
  const known = outline.flatMap(({ name, methods }) => [
    name,
    ...methods.map((method) => `${name}.${method.name}`),
  ]);
  const list =
    table.get("expose") ??
    section.fail(
      `[${section.name}] exposes nothing. List what other programs may call: expose = ["shop.Cart"].`,
    );
  const expose = list.list().map((value) => {
    const name = value.string();
    if (known.includes(name)) return name;
    return value.fail(
      `there is no component or method named ${JSON.stringify(name)}. ${suggest(name, known)}`,
    );
  });
  const address = table.get("address");
  return expose.length > 0 ? { address: address ? readAddress(address) : FREE_PORT, expose } : undefined;
}

/** Everything that any target exposes, unchecked. It is the part of the contract that must not break. */
export function exposedAnywhere(document: ConfigValue): string[] {
  const lists = [document, ...TARGETS.map((target) => document.child(target))]
    .map((layer) => layer.child("grpc").child("expose"))
    .filter((list) => list.raw !== undefined);
  return [...new Set(lists.flatMap((list) => list.list().map((value) => value.string())))].sort();
}

export function isExposed(expose: readonly string[], component: string, method: string): boolean {
  return expose.includes(component) || expose.includes(`${component}.${method}`);
}

/** The components that have an exposed method, with those methods alone. */
export function exposedPart(
  components: readonly ComponentSchema[],
  expose: readonly string[],
): ComponentSchema[] {
  return components
    .map(({ name, service, errors, methods }) => {
      return {
        name,
        service,
        errors,
        methods: methods.filter((method) => isExposed(expose, name, method.name)),
      };
    })
    .filter((component) => component.methods.length > 0);
}
