// Shorthand for describing the framework's own messages in the schema model.
import type { EnumDef, Field, MessageDef } from "../schema/model.js";

type Spec = string | Omit<Field, "no" | "key">;

/** Fields numbered from 1, in the order given. */
export function fields(specs: Record<string, Spec>): Field[] {
  return Object.entries(specs).map(([key, spec], index) => ({
    no: index + 1,
    key,
    ...(typeof spec === "string" ? { type: spec } : spec),
  }));
}

export function object(specs: Record<string, Spec>): MessageDef {
  return { kind: "object", fields: fields(specs) };
}

export function enumOf(values: readonly string[]): EnumDef {
  return { kind: "enum", values: values.map((value, index) => ({ no: index + 1, name: value, value })) };
}

export const STRING_MAP: Spec = { type: "string", repeated: "record", keyType: "string" };
