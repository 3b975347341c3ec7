// Compiles each message of a schema, on first use, into a straight-line function. encoder-source.ts and
// decoder-source.ts write the source, and this file holds what they share. User-supplied text enters the
// source only through `quote` and `bind`.
import type { Converters } from "./converter.js";
import { type Field, lookUp, type MessageDef, type TypeDef, type Types } from "./model.js";
import { propertyStep } from "./value-error.js";

/** A message to compile, with the way that its fields appear in an error's path. */
export interface MessageSpec extends MessageDef {
  /** "named" marks a method's parameters or result. "entry" marks a map's key and value. */
  readonly role?: "named" | "entry";
  /** Write zero values too, because the reader must be able to tell that the fields are present. */
  readonly explicit?: boolean;
  /** A missing message field is an empty message, as protobuf defines for the entries of a `map`. */
  readonly defaultsMessages?: boolean;
}

export const quote: (text: string) => string = JSON.stringify;

const VARINT = 0;
export const LENGTH_DELIMITED = 2;
const WIRE_TYPES: Record<string, number> = { double: 1, float: 5, string: 2, bytes: 2, buffer: 2, date: 2 };

export function tag(field: Field, wireType: number): number {
  return field.no * 8 + wireType;
}

export function pathStep(spec: MessageSpec, field: Field, index: number): string {
  if (spec.role === "entry") return index === 0 ? " (the key)" : "";
  if (spec.role === "named") return propertyStep(field.key);
  if (field.rest || spec.kind === "box" || spec.kind === "union") return "";
  return spec.kind === "tuple" ? `[${index}]` : propertyStep(field.key);
}

/** The message that holds one key and value of a map or record. */
export function mapEntrySpec(field: Field, types: Types): MessageSpec {
  if (!field.keyType) return { ...(lookUp(types, field.type) as MessageDef), role: "entry" };
  const key = {
    no: 1,
    key: "key",
    type: field.keyType === "double" ? "string" : field.keyType,
    templates: field.keyTemplates,
    codecs: field.keyCodecs,
  };
  const value = { no: 2, key: "value", type: field.type, templates: field.templates, codecs: field.codecs };
  return { kind: "tuple", role: "entry", defaultsMessages: true, fields: [key, value] };
}

/** What one generated function refers to: the schema's types, closed-over values and other functions. */
export class CodegenContext {
  readonly bound = new Map<unknown, string>();
  readonly callees = new Map<MessageSpec, string>();

  constructor(
    readonly types: Types,
    readonly converters: Converters,
  ) {}

  /** Returns a name by which the source can use `value`. */
  bind(value: unknown): string {
    if (!this.bound.has(value)) this.bound.set(value, `k${this.bound.size}`);
    return this.bound.get(value) as string;
  }

  /** Returns a name by which the source can call the function of another message. */
  callee(spec: MessageSpec): string {
    if (!this.callees.has(spec)) this.callees.set(spec, `f${this.callees.size}`);
    return this.callees.get(spec) as string;
  }

  /** Returns the expression that passes `value` through the codecs `ids`. */
  convert(direction: "encode" | "decode", ids: readonly string[] | undefined, value: string): string {
    const converters = this.converters.of(ids);
    if (direction === "decode") converters.reverse();
    return converters.reduce((inner, each) => `${this.bind(each)}.${direction}(${inner})`, value);
  }

  def(type: string): TypeDef | undefined {
    return lookUp(this.types, type);
  }

  wireType(type: string): number {
    const def = this.def(type);
    if (def) return def.kind === "enum" ? VARINT : LENGTH_DELIMITED;
    return WIRE_TYPES[type] ?? VARINT;
  }
}

/** Compiles and caches either the encoders or the decoders of one schema. */
export class Compiler<Fn> {
  private readonly compiled = new Map<MessageSpec, Fn>();

  constructor(
    private readonly types: Types,
    private readonly converters: Converters,
    private readonly source: (spec: MessageSpec, codegen: CodegenContext) => string,
  ) {}

  get(spec: MessageSpec): Fn {
    let fn = this.compiled.get(spec);
    if (!fn) {
      const codegen = new CodegenContext(this.types, this.converters);
      const source = this.source(spec, codegen);
      // A callee is compiled when first called, which also ends the recursion of recursive types.
      const callees = [...codegen.callees].map(([callee, name]) => {
        return `let ${name} = (a, b, c) => (${name} = ${codegen.bind(() => this.get(callee))}())(a, b, c);`;
      });
      // The parentheses make V8 compile the function eagerly, so that it is not parsed twice.
      const factory = new Function(
        ...codegen.bound.values(),
        `"use strict";${callees.join("\n")}\nreturn (${source})`,
      );
      fn = factory(...codegen.bound.keys()) as Fn;
      this.compiled.set(spec, fn);
    }
    return fn;
  }
}
