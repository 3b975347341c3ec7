// The [grpc] section: the one address that other programs call, and what it exposes.
import { suggest } from "../component/user-error.js";
import type { ComponentSchema } from "../schema/model.js";
import type { ConfigValue } from "./config-value.js";
import { TARGETS } from "./targets.js";
import { type Address, FREE_PORT, readAddress } from "./units.js";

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

export function readGrpc(layers: ConfigValue[], outline: Outline): GrpcConfig | undefined {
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
