// Writes the source of a message's encoder: (w: Writer, v: value, d: depth) => void.
// In that source, `x` is the field's value, `e` is an element of `x`, and `at` is the field's index, for
// error paths.
import { elementCost, messageCost } from "./budget.js";
import {
  type CodegenContext,
  LENGTH_DELIMITED,
  type MessageSpec,
  mapEntrySpec,
  pathStep,
  quote,
  tag,
} from "./compiler.js";
import { encodeImported } from "./imported.js";
import { type Condition, type Field, JSON_TYPES, JSON_VALUE, type Literal } from "./model.js";
import { checkTemplate } from "./template.js";
import {
  MAX_DEPTH,
  mismatch,
  missingRelation,
  propertyStep,
  show,
  tooDeep,
  ValueError,
} from "./value-error.js";
import { isBytes, isDate, isMap, isObject, isOrdinaryObject, isPlainObject, isSet } from "./values.js";

/** The condition for writing a required scalar. Protobuf omits zero values, but -0 must be written. */
const NOT_ZERO: Record<string, string> = {
  string: 'x !== ""',
  double: "x !== 0 || 1 / x < 0",
  float: "x !== 0 || 1 / x < 0",
  int32: "x !== 0",
  uint32: "x !== 0",
  int64: "x !== 0n",
  bool: "x !== false",
};
const TYPEOF: Record<string, string> = { string: "string", int64: "bigint", bool: "boolean" };
const COLLECTIONS = {
  list: [Array.isArray, "an array"],
  set: [isSet, "a Set"],
  map: [isMap, "a Map"],
  record: [isPlainObject, "a plain object"],
} as const;

export function encoderSource(spec: MessageSpec, codegen: CodegenContext): string {
  const steps = spec.fields.map((field, index) => pathStep(spec, field, index));
  const body = spec.kind === "union" ? unionSource(spec, codegen) : fieldsSource(spec, codegen, steps);
  return `function (w, v, d) {
    if (d > ${MAX_DEPTH}) throw ${codegen.bind(tooDeep)}();
    ${containerCheck(spec, codegen)}
    w.budget.spend(${messageCost(spec)});
    let at = 0, x;
    try {
      ${body}
    } catch (error) {
      throw ${codegen.bind(ValueError)}.within(error, ${codegen.bind(steps)}[at] ?? "", ${spec.role ? "undefined" : "v"});
    }
  }`;
}

function throwMismatch(codegen: CodegenContext, value: string, expected: string): string {
  return `throw ${codegen.bind(mismatch)}(${value}, ${quote(expected)});`;
}

function containerCheck(spec: MessageSpec, codegen: CodegenContext): string {
  if (spec.kind === "object") {
    // With no required field to check, a Map or a promise would be accepted as an empty object.
    const allOptional = spec.fields.every((field) => field.absent) && !spec.constants;
    return `if (!${codegen.bind(allOptional ? isOrdinaryObject : isObject)}(v)) ${throwMismatch(codegen, "v", "an object")}`;
  }
  // Extra arguments are ignored, as in any function call: `ids.map(store.get)` passes three.
  if (spec.kind !== "tuple" || spec.role) return "";
  const maxLength = spec.fields.at(-1)?.rest ? Infinity : spec.fields.length;
  const expected = maxLength === Infinity ? "an array" : `an array of at most ${maxLength} elements`;
  return `if (!Array.isArray(v) || v.length > ${maxLength}) ${throwMismatch(codegen, "v", expected)}`;
}

function property(key: string): string {
  const read = `v[${quote(key)}]`;
  return key in Object.prototype ? `(Object.hasOwn(v, ${quote(key)}) ? ${read} : undefined)` : read;
}

function fieldsSource(spec: MessageSpec, codegen: CodegenContext, steps: string[]): string {
  const lines = (spec.constants ?? []).map(({ key, value }) => {
    const at = steps.push(propertyStep(key)) - 1;
    return `at = ${at}; x = ${property(key)}; if (x !== ${codegen.bind(value)}) ${throwMismatch(codegen, "x", show(value))}`;
  });
  for (const [index, field] of spec.fields.entries()) {
    let value = "v";
    if (spec.kind === "tuple") value = field.rest ? `v.slice(${index})` : `v[${index}]`;
    else if (spec.kind === "object" && !field.rest) value = property(field.key);
    // A stream's items are sent in separate messages.
    if (!field.stream) lines.push(`at = ${index}; x = ${value}; ${fieldSource(spec, field, codegen)}`);
  }
  return lines.join("\n");
}

function fieldSource(spec: MessageSpec, field: Field, codegen: CodegenContext): string {
  if (field.absent)
    return `if (x !== ${field.absent === "null" ? "null" : "undefined"}) { ${tagged(field, "x", codegen)} }`;
  const check = mayBeRelation(spec, field, codegen)
    ? `if (x === undefined) throw ${codegen.bind(missingRelation)}(${quote(field.repeated ? "an array" : "an object")});`
    : "";
  if (field.repeated)
    return check + encoded(field.collectionCodecs, "x", codegen, collectionSource(spec, field, codegen));
  const write = tagged({ ...field, codecs: undefined }, "x", codegen);
  const notZero = spec.explicit || field.templates ? undefined : NOT_ZERO[field.type];
  return check + encoded(field.codecs, "x", codegen, notZero ? `if (${notZero}) { ${write} }` : write);
}

/** Whether a field is a property that holds an object or a list of objects, as an ORM's relation does. */
function mayBeRelation(spec: MessageSpec, field: Field, codegen: CodegenContext): boolean {
  if (spec.kind !== "object" || field.codecs || field.collectionCodecs) return false;
  return (field.repeated ?? "list") === "list" && codegen.def(field.type)?.kind === "object";
}

/** Runs `write` with the variable `value` shadowed by what the codecs `ids` make of it. */
function encoded(
  ids: readonly string[] | undefined,
  value: string,
  codegen: CodegenContext,
  write: string,
): string {
  if (!ids) return write;
  return `{ const wire = ${codegen.convert("encode", ids, value)};
    try { const ${value} = wire; ${write} }
    catch (error) { throw ${codegen.bind(ValueError)}.within(error, " (encoded)"); } }`;
}

function tagged(field: Field, value: string, codegen: CodegenContext): string {
  return `w.varint(${tag(field, codegen.wireType(field.type))}); ${valueSource(field, value, codegen)}`;
}

function embedded(write: string): string {
  return `{ const start = w.fork(); ${write} w.join(start); }`;
}

function valueSource(field: Field, value: string, codegen: CodegenContext): string {
  return encoded(field.codecs, value, codegen, wireValueSource(field, value, codegen));
}

function wireValueSource({ type, templates }: Field, value: string, codegen: CodegenContext): string {
  const def = codegen.def(type);
  if (templates) return `w.string(${codegen.bind(checkTemplate)}(${value}, ${codegen.bind(templates)}));`;
  if (type === "null" || type === "undefined") {
    return `if (${value} !== ${type}) ${throwMismatch(codegen, value, type)} w.varint(0);`;
  }
  if (!def) return `w.${type === "buffer" ? "bytes" : type}(${value});`;
  if (def.kind === "enum") {
    const numbers = codegen.bind(new Map(def.values.map((member) => [member.value, member.no])));
    const expected = `one of ${def.values.map((member) => show(member.value)).join(", ")}`;
    return `{ const no = ${numbers}.get(${value}); if (no === undefined) ${throwMismatch(codegen, value, expected)} w.varint(no); }`;
  }
  if (def.kind === "imported") {
    return `w.bytes(${codegen.bind(encodeImported)}(${codegen.bind(def.schema())}, ${value}, w.budget));`;
  }
  return embedded(`${codegen.callee(def)}(w, ${value}, d + 1);`);
}

function collectionSource(spec: MessageSpec, field: Field, codegen: CodegenContext): string {
  const kind = field.repeated ?? "list";
  const [test, expected] = COLLECTIONS[kind];
  const check = field.rest ? "" : `if (!${codegen.bind(test)}(x)) ${throwMismatch(codegen, "x", expected)}`;
  const head = `w.varint(${tag(field, LENGTH_DELIMITED)});`;
  const loop = (each: string, body: string, step: string): string =>
    `{ let i = 0, e; try { for (${each}) { ${body} i++; } }
     catch (error) { throw ${codegen.bind(ValueError)}.within(error, ${step}, x); }
     w.budget.spend(i * ${elementCost(field)}); }`;

  if (kind === "list" || kind === "set") {
    const step = `"[" + (i + ${field.rest && !spec.role ? spec.fields.length - 1 : 0}) + "]"`;
    if (codegen.wireType(field.type) === LENGTH_DELIMITED)
      return check + loop("e of x", tagged(field, "e", codegen), step);
    const packed = embedded(loop("e of x", valueSource(field, "e", codegen), step));
    return `${check} if (x.${kind === "set" ? "size" : "length"} > 0) { ${head} ${packed} }`;
  }
  const entry = head + embedded(`${codegen.callee(mapEntrySpec(field, codegen.types))}(w, e, d + 1);`);
  if (kind === "map") return check + loop("e of x", entry, `".get(" + ${codegen.bind(show)}(e[0]) + ")"`);
  let guards = "";
  if (field.rest) guards += `if (${codegen.bind(declaredKeys(spec))}.has(e[0])) continue;`;
  // As in JSON, a property whose value is undefined is omitted.
  if (field.type === JSON_VALUE) guards += "if (e[1] === undefined) continue;";
  if (field.keyType === "double") guards += `${codegen.bind(checkNumericKey)}(e[0]);`;
  return check + loop("e of Object.entries(x)", guards + entry, `${codegen.bind(propertyStep)}(e[0])`);
}

/** The keys of an object that its index signature does not cover. */
export function declaredKeys(spec: MessageSpec): Set<string> {
  return new Set(
    [...spec.fields.filter((field) => !field.rest), ...(spec.constants ?? [])].map(({ key }) => key),
  );
}

export function checkNumericKey(key: string): void {
  if (String(Number(key)) !== key) throw new ValueError(`has the key ${show(key)}, which is not a number`);
}

function unionSource(spec: MessageSpec, codegen: CodegenContext): string {
  // The narrowest tests go first: literals before `string`, a Date before any object, and a codec's
  // class before both.
  const testOrder = ({ type, codecs }: Field): number => {
    const [converter] = codegen.converters.of(codecs);
    if (converter) return -1 - converter.classDepth;
    const kind = codegen.def(type)?.kind;
    return kind === "enum" || kind === "imported" ? 0 : kind === "object" ? 2 : 1;
  };
  const branches = spec.fields
    .toSorted((a, b) => testOrder(a) - testOrder(b))
    .map((field) => {
      const tests = [
        memberTest(field, codegen),
        ...(field.when ?? []).map((when) => conditionTest(when, codegen)),
      ];
      return `if (${tests.join(" && ")}) { ${tagged(field, "v", codegen)} } else`;
    });
  const expected =
    spec === JSON_TYPES[JSON_VALUE]
      ? "JSON. To send it, declare its type in place of unknown"
      : "any member of its union";
  return `${branches.join("\n")} ${throwMismatch(codegen, "v", expected)}`;
}

function memberTest({ type, codecs }: Field, codegen: CodegenContext): string {
  const [converter] = codegen.converters.of(codecs);
  if (converter) return `${codegen.bind(converter)}.is(v)`;
  const def = codegen.def(type);
  const passes = (test: (value: unknown) => boolean): string => `${codegen.bind(test)}(v)`;
  if (type === "null" || type === "undefined") return `v === ${type}`;
  if (type === "date") return passes(isDate);
  if (type === "bytes" || type === "buffer") return passes(isBytes);
  if (!def) return `typeof v === "${TYPEOF[type] ?? "number"}"`;
  if (def.kind === "enum") return `${codegen.bind(new Set(def.values.map((member) => member.value)))}.has(v)`;
  if (def.kind === "imported") return `v?.$typeName === ${quote(type)}`;
  if (def.kind === "box") return passes(COLLECTIONS[def.fields[0]?.repeated ?? "list"][0]);
  return passes(def.kind === "tuple" ? Array.isArray : isObject);
}

function conditionTest(condition: Condition, codegen: CodegenContext): string {
  const among = (values: readonly Literal[]): string =>
    `(${values.map((value) => `${property(condition.key)} === ${codegen.bind(value)}`).join(" || ")})`;
  return "is" in condition ? among(condition.is) : `!${among(condition.not)}`;
}
