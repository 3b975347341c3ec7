// Converts values to and from the JSON that people read and type. Types that JSON lacks have a simple
// form: a bigint is a string of digits, a date is ISO 8601, bytes are base64, a Set is an array, and a
// Map is an object or an array of pairs. A protobuf-es message has protobuf's own JSON form, and a value
// with a codec has the form of what `encode` returns.
import { create, fromJson as fromProtoJson, isMessage, toJson as toProtoJson } from "@bufbuild/protobuf";
import { messageOf, suggest } from "../component/user-error.js";
import { Converters, URL_CODEC } from "./converter.js";
import { type Field, JSON_TYPES, lookUp, type MessageDef, type Types } from "./model.js";
import type { Json } from "./tagged-json.js";
import { mismatch, propertyStep, ValueError } from "./value-error.js";
import { isBytes, isDate, isMap, isPlainObject, isSet } from "./values.js";

const MAX_DEPTH = 100;
const BASE64 = /^[\w+/-]*={0,2}$/;
const EXAMPLES: Record<string, Json> = {
  string: "",
  bool: false,
  int64: "0",
  bytes: "",
  buffer: "",
  date: "2030-01-01T00:00:00Z",
  null: null,
  undefined: null,
};

function atPath<T>(step: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw ValueError.within(error, step);
  }
}

/**
 * The order in which a union's members are tried, lowest first. Members that take the JSON value as it
 * is come before members that convert it.
 */
function unionPriority({ type, codecs }: Field): number {
  return ["double", "int64", "date", "codec", "bytes", "buffer"].indexOf(codecs ? "codec" : type);
}

function scalar(type: string, json: unknown): unknown {
  const text = typeof json === "string" ? json : undefined;
  switch (type) {
    case "string":
      if (text !== undefined) return text;
      throw mismatch(json, "a string");
    case "bool":
      if (typeof json === "boolean") return json;
      throw mismatch(json, "true or false");
    case "int64":
      if (Number.isSafeInteger(json) || /^-?\d+$/.test(text ?? "")) return BigInt(json as string);
      throw mismatch(json, "a whole number. Write a large one in quotes");
    case "bytes":
    case "buffer":
      if (text === undefined || !BASE64.test(text)) throw mismatch(json, "bytes in base64");
      return type === "buffer" ? Buffer.from(text, "base64") : new Uint8Array(Buffer.from(text, "base64"));
    case "date":
      if (text && /^[+-]?\d{4,6}-\d\d/.test(text) && !Number.isNaN(Date.parse(text))) return new Date(text);
      throw mismatch(json, 'a date such as "2030-01-31T12:00:00Z"');
    case "null":
    case "undefined":
      if (json === null) return type === "null" ? null : undefined;
      throw mismatch(json, "null");
    default:
      if (typeof json === "number" || /^(NaN|-?Infinity)$/.test(text ?? "")) return Number(json);
      throw mismatch(json, "a number");
  }
}

export class JsonValues {
  constructor(
    private readonly types: Types,
    private readonly converters = new Converters(),
  ) {}

  /** Reads a field's value. Throws a ValueError if the JSON has the wrong form. The codec checks the rest. */
  read(field: Field, json: unknown): unknown {
    if (field.absent && (json === undefined || (json === null && !this.acceptsNull(field)))) {
      return field.absent === "null" ? null : undefined;
    }
    if (json === undefined) throw new ValueError("is missing");
    if (!field.repeated) return this.element(field, json);
    return this.decoded(field.collectionCodecs, this.collection(field, json));
  }

  private collection(field: Field, json: unknown): unknown {
    const { type, repeated, keyType, codecs, keyCodecs } = field;
    if (keyType && isPlainObject(json)) {
      const entries = Object.entries(json).map(([key, inner]) =>
        atPath(propertyStep(key), (): [unknown, unknown] => [
          repeated === "map" ? this.decoded(keyCodecs, this.key(keyType, key)) : key,
          this.element(field, inner),
        ]),
      );
      return repeated === "map" ? new Map(entries) : Object.fromEntries(entries);
    }
    const list = repeated === "map" && isPlainObject(json) ? Object.entries(json) : json;
    if (repeated === "record" || !Array.isArray(list))
      throw mismatch(json, keyType ? "an object" : "an array");
    const pair = {
      kind: "tuple",
      fields: [
        { no: 1, key: "key", type: keyType ?? "", codecs: keyCodecs },
        { no: 2, key: "value", type, codecs },
      ],
    } as const;
    const items = list.map((item, index) =>
      atPath(`[${index}]`, () => (keyType ? this.message(pair, item) : this.element(field, item))),
    );
    if (repeated === "map") return new Map(items as [unknown, unknown][]);
    return repeated === "set" ? new Set(items) : items;
  }

  /** The elements of a tuple, or a method's arguments. A stream is written as an array of its items. */
  readAll(fields: readonly Field[], json: readonly unknown[], named = false): unknown[] {
    if (json.length > fields.length && !fields.at(-1)?.rest) throw mismatch(json, `${fields.length} values`);
    return fields.flatMap((field, index) =>
      atPath(named ? `.${field.key}` : `[${index}]`, () => {
        if (field.rest) return this.read(field, json.slice(index)) as unknown[];
        if (index >= json.length && field.absent === "omitted") return [];
        if (!field.stream) return [this.read(field, json[index])];
        const items = json[index];
        if (!Array.isArray(items)) throw mismatch(items, "an array of the stream's items");
        return [items.map((item, position) => atPath(`[${position}]`, () => this.read(field, item)))];
      }),
    );
  }

  /** Writes a value in which each value that has a codec is already encoded. */
  write(value: unknown, depth = 0): Json {
    const inner = (item: unknown): Json => this.write(item, depth + 1);
    if (value === undefined || value === null || depth > MAX_DEPTH) return null;
    if (typeof value === "string" || typeof value === "boolean") return value;
    if (typeof value === "number" && Number.isFinite(value)) return value;
    if (typeof value !== "object") return String(value);
    if (isDate(value)) return value.toJSON();
    if (isBytes(value)) return Buffer.from(value).toString("base64");
    if (Array.isArray(value) || isSet(value)) return Array.from(value, inner);
    const def = isMessage(value) ? this.types[value.$typeName] : undefined;
    if (def?.kind === "imported")
      return toProtoJson(def.schema(), value as never, { alwaysEmitImplicit: true });
    const entries = isMap(value)
      ? [...value]
      : Object.entries(value).filter(([, item]) => item !== undefined);
    if (entries.some(([key]) => typeof key !== "string")) return entries.map(inner);
    return Object.fromEntries(entries.map(([key, item]) => [String(key), inner(item)]));
  }

  /** Example JSON for a field, for the user to edit. */
  example(field: Field, ancestors: readonly string[] = []): Json {
    if (field.stream) return [this.example({ ...field, stream: undefined }, ancestors)];
    if (field.keyType) return {};
    if (ancestors.includes(field.type)) return field.repeated ? [] : null;
    if (field.repeated) return [this.example({ ...field, repeated: undefined }, ancestors)];
    if (field.codecs?.at(-1) === URL_CODEC) return "https://example.com/";
    // The parts at odd indexes are the template's placeholders, and "0" matches every kind.
    if (field.templates?.[0])
      return field.templates[0].map((part, index) => (index % 2 ? "0" : part)).join("");
    const def = lookUp(this.types, field.type);
    if (!def) return field.type in EXAMPLES ? (EXAMPLES[field.type] as Json) : 0;
    if (def.kind === "imported") return this.write(create(def.schema()));
    if (def.kind === "enum") return def.values[0]?.value ?? null;
    const inner = (child: Field): Json => this.example(child, [...ancestors, field.type]);
    if (def.kind === "tuple") return def.fields.filter(({ rest }) => !rest).map(inner);
    if (def.kind !== "object") return def.fields[0] ? inner(def.fields[0]) : null;
    const required = def.fields.filter(({ rest, absent }) => !rest && absent !== "omitted");
    return Object.fromEntries([
      ...(def.constants ?? []).map(({ key, value }) => [key, value ?? null]),
      ...required.map((child) => [child.key, inner(child)]),
    ]);
  }

  /** Whether null is a value of the field's type. Otherwise null means that the field is absent. */
  private acceptsNull({ type, repeated }: Field): boolean {
    const def = repeated ? undefined : lookUp(this.types, type);
    if (def?.kind === "enum") return def.values.some(({ value }) => value === null);
    if (def?.kind === "union" || def?.kind === "box") {
      return def.fields.some((member) => member.absent === "null" || this.acceptsNull(member));
    }
    return !repeated && type === "null";
  }

  private key(type: string, text: string): unknown {
    if (type === "string" || type === "int64") return scalar(type, text);
    if (type === "bool") return scalar(type, { true: true, false: false }[text] ?? text);
    return scalar(type, text.trim() === "" || Number.isNaN(Number(text)) ? text : Number(text));
  }

  private element({ type, codecs }: Field, json: unknown): unknown {
    return this.decoded(codecs, this.value(type, json));
  }

  private decoded(codecs: readonly string[] | undefined, wire: unknown): unknown {
    return this.converters.of(codecs).reduceRight((inner, converter) => converter.decode(inner), wire);
  }

  private value(type: string, json: unknown): unknown {
    const def = lookUp(this.types, type);
    if (!def) return scalar(type, json);
    if (Object.hasOwn(JSON_TYPES, type)) return json;
    if (def.kind === "enum") {
      const found = def.values.find(({ value }) => (value ?? null) === json);
      if (found) return found.value;
      throw mismatch(
        json,
        `one of ${def.values.map(({ value }) => JSON.stringify(value ?? null)).join(", ")}`,
      );
    }
    if (def.kind !== "imported") return this.message(def, json);
    try {
      return fromProtoJson(def.schema(), json as Json);
    } catch (error) {
      throw new ValueError(`is not a ${type}: ${messageOf(error)}`);
    }
  }

  private message(def: MessageDef, json: unknown): unknown {
    const { kind, fields, constants = [] } = def;
    if (kind === "box") return fields[0] && this.read(fields[0], json);
    if (kind === "union") {
      for (const member of fields.toSorted((a, b) => unionPriority(a) - unionPriority(b))) {
        try {
          return this.read(member, json);
        } catch (error) {
          if (!(error instanceof ValueError)) throw error;
        }
      }
      throw mismatch(json, "any member of its union");
    }
    if (kind === "tuple") {
      if (!Array.isArray(json)) throw mismatch(json, "an array");
      return this.readAll(fields, json);
    }
    if (!isPlainObject(json)) throw mismatch(json, "an object");
    const remaining = new Map(Object.entries(json));
    const entries: [string, unknown][] = [];
    const take = (key: string, read: (inner: unknown) => unknown): void => {
      entries.push([key, atPath(propertyStep(key), () => read(remaining.get(key)))]);
      remaining.delete(key);
    };
    for (const { key, value } of constants) {
      take(key, (inner) => {
        if ((inner ?? null) !== (value ?? null)) throw mismatch(inner, JSON.stringify(value ?? null));
        return value;
      });
    }
    for (const field of fields) {
      const omitted = field.absent === "omitted" && !remaining.has(field.key);
      if (!field.rest && !omitted) take(field.key, (inner) => this.read(field, inner));
    }
    const rest = fields.find((field) => field.rest);
    if (rest)
      return {
        ...(this.read(rest, Object.fromEntries(remaining)) as object),
        ...Object.fromEntries(entries),
      };
    for (const key of remaining.keys()) {
      const hint = suggest(
        key,
        fields.map((field) => field.key),
      ).replace(/\.$/, "");
      throw ValueError.within(new ValueError(`is not a known property. ${hint}`), propertyStep(key));
    }
    return Object.fromEntries(entries);
  }
}
