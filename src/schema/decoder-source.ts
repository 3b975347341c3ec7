// Writes the source of a message's decoder: (r: Reader, d: depth) => value.
//
// A decoder works in two steps. It first reads field i into the variable `vi`, and then converts each
// variable and builds the value. Embedded messages are decoded in the second step, because the
// occurrences of one field must be merged first. The input is untrusted: a decoder returns a value of
// the declared type or throws a ValueError.
import { decodeBudget, elementCost, messageCost } from "./budget.js";
import {
  type CodegenContext,
  LENGTH_DELIMITED,
  type MessageSpec,
  mapEntrySpec,
  pathStep,
  quote,
  tag,
} from "./compiler.js";
import { checkNumericKey, declaredKeys } from "./encoder-source.js";
import { decodeImported } from "./imported.js";
import type { Field } from "./model.js";
import { Reader } from "./reader.js";
import { checkTemplate } from "./template.js";
import { MAX_DEPTH, tooDeep, ValueError } from "./value-error.js";
import { setOwn } from "./values.js";

const ZERO: Record<string, string> = {
  string: '""',
  double: "0",
  float: "0",
  int32: "0",
  uint32: "0",
  int64: "0n",
  bool: "false",
  bytes: "new Uint8Array(0)",
  buffer: "Buffer.alloc(0)",
  null: "null",
  undefined: "undefined",
};
const EMPTY_READER = new Reader(Buffer.alloc(0));

/** With `borrow`, a Buffer in the value is a view of the input and not a copy. */
export function decoderSource(spec: MessageSpec, codegen: CodegenContext, borrow: boolean): string {
  const source = new DecoderSource(spec, codegen, borrow);
  const steps = spec.fields.map((field, index) => pathStep(spec, field, index));
  const variables = spec.fields.map((field, i) => `let v${i}${field.repeated ? " = []" : ""};`);
  const known = codegen.bind(new Set(spec.fields.filter((field) => !field.stream).map((field) => field.no)));
  return `function (r, d) {
    if (d > ${MAX_DEPTH}) throw ${codegen.bind(tooDeep)}();
    ${codegen.bind(decodeBudget)}.spend(${messageCost(spec)});
    let at = -1, member = -1, unknown = 0;
    ${variables.join(" ")}
    try {
      while (r.pos < r.end) {
        at = -1;
        const tag = r.size();
        switch (tag) {
          ${spec.fields.map((field, index) => source.readCases(field, index)).join("\n")}
          default: r.skip(tag, ${known}.has(tag >>> 3)); unknown = tag >>> 3;
        }
      }
      ${spec.kind === "union" ? source.buildUnion() : source.build()}
    } catch (error) {
      throw ${codegen.bind(ValueError)}.within(error, ${codegen.bind(steps)}[at] ?? "");
    }
  }`;
}

class DecoderSource {
  constructor(
    private readonly spec: MessageSpec,
    private readonly codegen: CodegenContext,
    private readonly borrow: boolean,
  ) {}

  /** The `case`s that read a field off the wire. */
  readCases(field: Field, index: number): string {
    if (field.stream) return "";
    const wireType = this.codegen.wireType(field.type);
    const on = (type: number, body: string): string =>
      `case ${tag(field, type)}: at = ${index}; ${body} break;`;
    const v = `v${index}`;
    if (!field.repeated) {
      // If several members of a oneof are set, the last on the wire wins.
      const choose =
        this.spec.kind === "union" ? `if (member !== ${index}) ${v} = undefined; member = ${index};` : "";
      return on(
        wireType,
        `${choose} ${v} = ${this.isMessage(field.type) ? `r.embedded(${v})` : this.scalar(field.type, "r")};`,
      );
    }
    const push = (value: string): string =>
      `try { ${this.codegen.bind(decodeBudget)}.spend(${elementCost(field)}); ${v}.push(${value}); } catch (error) { throw ${this.codegen.bind(ValueError)}.within(error, "[" + ${v}.length + "]"); }`;
    if (field.repeated === "map" || field.repeated === "record") {
      return on(
        LENGTH_DELIMITED,
        push(`${this.codegen.callee(mapEntrySpec(field, this.codegen.types))}(r.embedded(), d + 1)`),
      );
    }
    const pushValue = (wire: string): string => push(this.decoded(field.codecs, wire));
    if (this.isMessage(field.type)) return on(wireType, pushValue(this.message(field.type, "r.embedded()")));
    const single = on(wireType, pushValue(this.checkedScalar(field, this.scalar(field.type, "r"))));
    if (wireType === LENGTH_DELIMITED) return single;
    const packed = pushValue(this.checkedScalar(field, this.scalar(field.type, "p")));
    return single + on(LENGTH_DELIMITED, `for (const p = r.embedded(); p.pos < p.end; ) ${packed}`);
  }

  buildUnion(): string {
    const { fields } = this.spec;
    const cases = fields.map(
      (field, index) => `if (member === ${index}) return ${this.presentValue(field, `v${index}`)};`,
    );
    const unset = ["undefined", "null"].find((type) => fields.some((field) => field.type === type));
    const names = fields.map((field) => field.name ?? field.key).join(", ");
    // Without this check, an unknown member would decode as the union's null or undefined.
    const refuseUnknown = this.codegen.bind((no: number) => {
      throw new ValueError(`has the unknown member number ${no}. Set one of: ${names}`);
    });
    return `${cases.join("\n")} if (unknown) ${refuseUnknown}(unknown); return ${unset ?? this.fail(`has none of its members set. Set one of: ${names}`)};`;
  }

  build(): string {
    const { kind, fields } = this.spec;
    const assignments = fields
      .map((field, i) => `at = ${i}; v${i} = ${this.finalValue(field, `v${i}`)};`)
      .join("\n");
    if (kind === "box") return `${assignments} return ${fields.length > 0 ? "v0" : "undefined"};`;
    return assignments + (kind === "tuple" ? this.buildTuple() : this.buildObject());
  }

  private buildTuple(): string {
    const { fields } = this.spec;
    const elements = fields.map((field, index) => `${field.rest ? "..." : ""}v${index}`);
    const required = fields.findLastIndex((field) => field.absent !== "omitted" && !field.rest) + 1;
    const declared = fields.filter((field) => !field.rest).length;
    return `const o = [${elements.join(", ")}];
      while (o.length > ${required} && o.length <= ${declared} && o[o.length - 1] === undefined) o.pop();
      return o;`;
  }

  /** Builds the object with its properties in their declared order. */
  private buildObject(): string {
    const { spec, codegen } = this;
    const properties = spec.fields.map((field, index) => ({ ...field, value: `v${index}` }));
    const all: { key: string; value: string; absent?: string; rest?: true }[] = properties;
    for (const { key, value, at } of (spec.constants ?? []).toReversed()) {
      all.splice(at, 0, { key, value: codegen.bind(value) });
    }
    const firstOptional = all.findIndex(
      ({ key, absent, rest }) => absent === "omitted" || rest || key === "__proto__",
    );
    const literal = all.splice(0, firstOptional < 0 ? all.length : firstOptional);
    const set = codegen.bind(setOwn);
    const later = all.map(({ key, value, absent, rest }) => {
      if (rest) {
        const declared = codegen.bind(declaredKeys(spec));
        return `for (const [k, e] of Object.entries(${value})) if (!${declared}.has(k)) ${set}(o, k, e);`;
      }
      const assign =
        key in Object.prototype ? `${set}(o, ${quote(key)}, ${value});` : `o[${quote(key)}] = ${value};`;
      return absent === "omitted" ? `if (${value} !== undefined) ${assign}` : assign;
    });
    return `const o = { ${literal.map(({ key, value }) => `${quote(key)}: ${value}`).join(", ")} };
      ${later.join("\n")}
      return o;`;
  }

  /** The final value of a field, from what the first step read into `v`. */
  private finalValue(field: Field, v: string): string {
    if (field.stream) return "null";
    if (field.repeated) return this.decoded(field.collectionCodecs, this.collection(field, v));
    const absent = field.absent === "null" ? "null" : "undefined";
    const missing = field.absent ? absent : this.decoded(field.codecs, this.missingValue(field));
    return `${v} === undefined ? ${missing} : ${this.presentValue(field, v)}`;
  }

  private collection(field: Field, v: string): string {
    if (field.repeated === "list") return v;
    if (field.repeated === "set") return `new Set(${v})`;
    if (field.repeated === "map") return `new Map(${v})`;
    const check =
      field.keyType === "double" ? `${v}.forEach((e) => ${this.codegen.bind(checkNumericKey)}(e[0])), ` : "";
    return `(${check}Object.fromEntries(${v}))`;
  }

  private decoded(codecs: readonly string[] | undefined, wire: string): string {
    return this.codegen.convert("decode", codecs, wire);
  }

  private presentValue(field: Field, v: string): string {
    const wire = this.isMessage(field.type)
      ? this.message(field.type, `${v}.merged()`)
      : this.checkedScalar(field, v);
    return this.decoded(field.codecs, wire);
  }

  private missingValue(field: Field): string {
    const kind = this.codegen.def(field.type)?.kind;
    if (kind === "enum") return this.checkedScalar(field, "0");
    const isEmptyMessage = this.spec.defaultsMessages && this.isMessage(field.type);
    if (kind === "box" || kind === "union" || isEmptyMessage)
      return this.message(field.type, this.codegen.bind(EMPTY_READER));
    const zero = ZERO[field.type];
    return zero ? this.checkedScalar(field, zero) : this.fail("is missing");
  }

  private isMessage(type: string): boolean {
    const def = this.codegen.def(type);
    return def ? def.kind !== "enum" : type === "date";
  }

  private message(type: string, reader: string): string {
    const def = this.codegen.def(type);
    if (!def || def.kind === "enum") return `${reader}.date()`;
    if (def.kind === "imported")
      return `${this.codegen.bind(decodeImported)}(${this.codegen.bind(def.schema())}, ${reader}.rest(), ${this.codegen.bind(decodeBudget)})`;
    return `${this.codegen.callee(def)}(${reader}, d + 1)`;
  }

  private scalar(type: string, reader: string): string {
    if (type === "bytes") return `new Uint8Array(${reader}.view())`;
    if (type === "buffer") return this.borrow ? `${reader}.view()` : `Buffer.from(${reader}.view())`;
    return this.codegen.def(type) || type === "null" || type === "undefined"
      ? `${reader}.int32()`
      : `${reader}.${type}()`;
  }

  /** Converts a scalar that was read: maps an enum's number to its value, and checks a template string. */
  private checkedScalar({ type, templates }: Field, number: string): string {
    if (templates) return `${this.codegen.bind(checkTemplate)}(${number}, ${this.codegen.bind(templates)})`;
    if (type === "null" || type === "undefined") return `(${number}, ${type})`;
    const def = this.codegen.def(type);
    if (def?.kind !== "enum") return number;
    const values = new Map(def.values.map((member) => [member.no, member.value]));
    const names = def.values.map((member) => member.name).join(", ");
    const memberOf = (no: number): unknown => {
      if (values.has(no)) return values.get(no);
      throw new ValueError(
        `is ${no === 0 ? "not set" : `the unknown enum number ${no}`}. Use one of: ${names}`,
      );
    };
    return `${this.codegen.bind(memberOf)}(${number})`;
  }

  private fail(problem: string): string {
    return `${this.codegen.bind(() => {
      throw new ValueError(problem);
    })}()`;
  }
}
