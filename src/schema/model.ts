// The schema model: how each TypeScript type is represented on the wire. The generator writes this model
// into weaver.gen.ts, and codecs, .proto files and reflection are all derived from it.
//
// It is a stored format (version 1, the `weaver-ts/gen/v1` entry point): add to it, never change it.
import type { DescMessage, DescService } from "@bufbuild/protobuf";
import type { ValueCodec } from "../component/codec.js";

export type Scalar =
  | "string"
  | "double"
  | "float"
  | "int32"
  | "uint32"
  | "int64"
  | "bool"
  | "bytes"
  | "buffer"
  | "date"
  | "null"
  | "undefined";

export type Literal = string | number | boolean | null | undefined;

/** A test on one property that distinguishes an object in a union from the other members. */
export type Condition =
  | { readonly key: string; readonly is: readonly Literal[] }
  | { readonly key: string; readonly not: readonly Literal[] };

/** A template literal type: literal text alternating with "string", "number" or "bigint". */
export type Template = readonly string[];

/** A protobuf field: a property, parameter, tuple element or union member. */
export interface Field {
  readonly no: number;
  /** The name in TypeScript. */
  readonly key: string;
  /** The name in protobuf, where it differs. */
  readonly name?: string;
  /** A Scalar, or the full name of a TypeDef. */
  readonly type: string;
  /** The collection that holds the values. A "map" without a `keyType` is a list of pairs. */
  readonly repeated?: "list" | "set" | "map" | "record";
  /** The key of a protobuf map. A record's "double" keys are numbers, sent as strings. */
  readonly keyType?: Scalar;
  /** What it means when the field is not on the wire. Without this, the field is required. */
  readonly absent?: "omitted" | "undefined" | "null";
  /** Holds the rest of a tuple, or the properties of an object's index signature. */
  readonly rest?: true;
  /** An AsyncIterable of `type`, one item to a message. */
  readonly stream?: true;
  readonly when?: readonly Condition[];
  /** A string value must match one of `templates`, and a map's key one of `keyTemplates`. */
  readonly templates?: readonly Template[];
  readonly keyTemplates?: readonly Template[];
  /**
   * The ids of the codecs that turn a value into `type`, in the order in which they encode. In a
   * collection they apply to each value, and `keyCodecs` to each key.
   */
  readonly codecs?: readonly string[];
  readonly keyCodecs?: readonly string[];
  /** The codecs that turn one value into the whole collection. */
  readonly collectionCodecs?: readonly string[];
}

/** A codec that a user declared with `codec()`, or the built-in one. */
export interface CodecDef {
  /** The name of the TypeScript type that it is for. */
  readonly type: string;
  /** Such as `decimals in src/codecs.ts`. The built-in codec has neither this nor `codec`. */
  readonly source?: string;
  readonly codec?: () => ValueCodec;
}

export type CodecDefs = { readonly [id: string]: CodecDef };

/** A property with one possible value, such as a discriminant. It is not sent. */
export interface Constant {
  readonly key: string;
  readonly value: Literal;
  /** How many fields come before it. */
  readonly at: number;
}

export interface EnumValue {
  readonly no: number;
  readonly name: string;
  readonly value: Literal;
}

/**
 * A message made of fields. The TypeScript value is an object, an array ("tuple"), the value of
 * the one field that is set ("union"), or the value of the only field ("box").
 */
export interface MessageDef {
  readonly kind: "object" | "tuple" | "union" | "box";
  readonly fields: readonly Field[];
  readonly constants?: readonly Constant[];
}

export interface EnumDef {
  readonly kind: "enum";
  readonly values: readonly EnumValue[];
}

/** A message that protobuf-es generated. */
export interface ImportedDef {
  readonly kind: "imported";
  readonly schema: () => DescMessage;
}

export type TypeDef = MessageDef | EnumDef | ImportedDef;
export type Types = { readonly [fullName: string]: TypeDef };

export interface MethodSchema {
  readonly name: string;
  readonly rpc: string;
  readonly params: readonly Field[];
  /** Absent for void. */
  readonly result?: Field;
  /** The one parameter is the whole request message, and the result the whole response. */
  readonly bare?: true;
}

export interface ComponentSchema {
  readonly name: string;
  /** The full name of its protobuf service. */
  readonly service: string;
  readonly methods: readonly MethodSchema[];
  /** The message for each class in the component's `errors`, in the same order. */
  readonly errors?: readonly string[];
  /** The type of its settings. */
  readonly settings?: string;
  /** The existing protobuf service that the component implements. No service is then generated for it. */
  readonly descriptor?: () => DescService;
}

export interface Schema {
  readonly components: readonly ComponentSchema[];
  readonly types: Types;
  readonly codecs?: CodecDefs;
}

export const JSON_VALUE = "google.protobuf.Value";
export const JSON_OBJECT = "google.protobuf.Struct";
const JSON_ARRAY = "google.protobuf.ListValue";

/** The types that represent JSON, as google/protobuf/struct.proto defines them. */
export const JSON_TYPES: Types = {
  [JSON_VALUE]: {
    kind: "union",
    fields: [
      { no: 1, key: "null_value", type: "null" },
      { no: 2, key: "number_value", type: "double" },
      { no: 3, key: "string_value", type: "string" },
      { no: 4, key: "bool_value", type: "bool" },
      { no: 5, key: "struct_value", type: JSON_OBJECT },
      { no: 6, key: "list_value", type: JSON_ARRAY },
    ],
  },
  [JSON_OBJECT]: {
    kind: "box",
    fields: [{ no: 1, key: "fields", type: JSON_VALUE, repeated: "record", keyType: "string" }],
  },
  [JSON_ARRAY]: { kind: "box", fields: [{ no: 1, key: "values", type: JSON_VALUE, repeated: "list" }] },
};

/** The definition of a named type, or undefined for a scalar. */
export function lookUp(types: Types, type: string): TypeDef | undefined {
  if (Object.hasOwn(JSON_TYPES, type)) return JSON_TYPES[type];
  return Object.hasOwn(types, type) ? types[type] : undefined;
}

/** The full names of a method's request and response messages. */
export function messageNames(service: string, rpc: string): [request: string, response: string] {
  return [`${service}${rpc}Request`, `${service}${rpc}Response`];
}

/** A full name without its package. */
export function localName(fullName: string): string {
  return fullName.slice(fullName.lastIndexOf(".") + 1);
}

export function packageOf(fullName: string): string {
  return fullName.slice(0, Math.max(0, fullName.lastIndexOf(".")));
}

/** The named types that `roots` reach, each once. */
export function reachableTypes(types: Types, roots: readonly string[]): Map<string, TypeDef> {
  const found = new Map<string, TypeDef>();
  const pending = [...roots];
  for (const name of pending) {
    const def = lookUp(types, name);
    if (!def || found.has(name)) continue;
    found.set(name, def);
    if ("fields" in def) pending.push(...def.fields.map((field) => field.type));
  }
  return found;
}
