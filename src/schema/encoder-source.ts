// Writes the source of a message's encoder: (w: Writer, v: value, d: depth) => void.
// In it, `x` is the field's value, `e` an element of it, and `at` the field's index, for errors.
import { elementCost, messageCost } from "./budget.js";
import { entryOf, LENGTH_DELIMITED, type Plan, quote, stepTo, tag, type Unit } from "./compiler.js";
import { encodeImported } from "./imported.js";
import { type Condition, type Field, JSON_TYPES, JSON_VALUE, type Literal } from "./model.js";
import { checkTemplate } from "./template.js";
import { MAX_DEPTH, mismatch, propertyStep, show, tooDeep, ValueError } from "./value-error.js";
import { isBytes, isDate, isMap, isObject, isOrdinaryObject, isPlainObject, isSet } from "./values.js";

/** When a required scalar is written. Protobuf leaves out zero values; -0 is not one. */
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

export function encoderSource(plan: Plan, unit: Unit): string {
  const steps = plan.fields.map((field, index) => stepTo(plan, field, index));
  const body = plan.kind === "union" ? unionSource(plan, unit) : fieldsSource(plan, unit, steps);
  return `function (w, v, d) {
    if (d > ${MAX_DEPTH}) throw ${unit.bind(tooDeep)}();
    ${shapeCheck(plan, unit)}
    w.budget.spend(${messageCost(plan)});
    let at = 0, x;
    try {
      ${body}
    } catch (error) {
      throw ${unit.bind(ValueError)}.within(error, ${unit.bind(steps)}[at] ?? "", ${plan.role ? "undefined" : "v"});
    }
  }`;
}

function refuse(unit: Unit, value: string, expected: string): string {
  return `throw ${unit.bind(mismatch)}(${value}, ${quote(expected)});`;
}

function shapeCheck(plan: Plan, unit: Unit): string {
  if (plan.kind === "object") {
    // With no field to miss, a Map or a promise would pass for an empty object.
    const isLax = plan.fields.every((field) => field.absent) && !plan.constants;
    return `if (!${unit.bind(isLax ? isOrdinaryObject : isObject)}(v)) ${refuse(unit, "v", "an object")}`;
  }
  // Spare arguments are ignored, as by any function: `ids.map(store.get)` passes three.
  if (plan.kind !== "tuple" || plan.role) return "";
  const most = plan.fields.at(-1)?.rest ? Infinity : plan.fields.length;
  const expected = most === Infinity ? "an array" : `an array of at most ${most} elements`;
  return `if (!Array.isArray(v) || v.length > ${most}) ${refuse(unit, "v", expected)}`;
}

function property(key: string): string {
  const read = `v[${quote(key)}]`;
  return key in Object.prototype ? `(Object.hasOwn(v, ${quote(key)}) ? ${read} : undefined)` : read;
}

function fieldsSource(plan: Plan, unit: Unit, steps: string[]): string {
  const lines = (plan.constants ?? []).map(({ key, value }) => {
    const at = steps.push(propertyStep(key)) - 1;
    return `at = ${at}; x = ${property(key)}; if (x !== ${unit.bind(value)}) ${refuse(unit, "x", show(value))}`;
  });
  for (const [index, field] of plan.fields.entries()) {
    let value = "v";
    if (plan.kind === "tuple") value = field.rest ? `v.slice(${index})` : `v[${index}]`;
    else if (plan.kind === "object" && !field.rest) value = property(field.key);
    // A stream's items travel in messages of their own.
    if (!field.stream) lines.push(`at = ${index}; x = ${value}; ${fieldSource(plan, field, unit)}`);
  }
  return lines.join("\n");
}

function fieldSource(plan: Plan, field: Field, unit: Unit): string {
  if (field.repeated) return collectionSource(plan, field, unit);
  const write = tagged(field, "x", unit);
  if (field.absent) return `if (x !== ${field.absent === "null" ? "null" : "undefined"}) { ${write} }`;
  const notZero = plan.explicit || field.templates ? undefined : NOT_ZERO[field.type];
  return notZero ? `if (${notZero}) { ${write} }` : write;
}

function tagged(field: Field, value: string, unit: Unit): string {
  return `w.varint(${tag(field, unit.wireType(field.type))}); ${valueSource(field, value, unit)}`;
}

function embedded(write: string): string {
  return `{ const start = w.fork(); ${write} w.join(start); }`;
}

function valueSource({ type, templates }: Field, value: string, unit: Unit): string {
  const def = unit.def(type);
  if (templates) return `w.string(${unit.bind(checkTemplate)}(${value}, ${unit.bind(templates)}));`;
  if (type === "null" || type === "undefined") {
    return `if (${value} !== ${type}) ${refuse(unit, value, type)} w.varint(0);`;
  }
  if (!def) return `w.${type === "buffer" ? "bytes" : type}(${value});`;
  if (def.kind === "enum") {
    const numbers = unit.bind(new Map(def.values.map((member) => [member.value, member.no])));
    const expected = `one of ${def.values.map((member) => show(member.value)).join(", ")}`;
    return `{ const no = ${numbers}.get(${value}); if (no === undefined) ${refuse(unit, value, expected)} w.varint(no); }`;
  }
  if (def.kind === "imported") {
    return `w.bytes(${unit.bind(encodeImported)}(${unit.bind(def.schema())}, ${value}, w.budget));`;
  }
  return embedded(`${unit.callee(def)}(w, ${value}, d + 1);`);
}

function collectionSource(plan: Plan, field: Field, unit: Unit): string {
  const kind = field.repeated ?? "list";
  const [test, expected] = COLLECTIONS[kind];
  const check = field.rest ? "" : `if (!${unit.bind(test)}(x)) ${refuse(unit, "x", expected)}`;
  const head = `w.varint(${tag(field, LENGTH_DELIMITED)});`;
  const loop = (each: string, body: string, step: string): string =>
    `{ let i = 0, e; try { for (${each}) { ${body} i++; } }
     catch (error) { throw ${unit.bind(ValueError)}.within(error, ${step}, x); }
     w.budget.spend(i * ${elementCost(field)}); }`;

  if (kind === "list" || kind === "set") {
    const step = `"[" + (i + ${field.rest && !plan.role ? plan.fields.length - 1 : 0}) + "]"`;
    if (unit.wireType(field.type) === LENGTH_DELIMITED)
      return check + loop("e of x", tagged(field, "e", unit), step);
    const packed = embedded(loop("e of x", valueSource(field, "e", unit), step));
    return `${check} if (x.${kind === "set" ? "size" : "length"} > 0) { ${head} ${packed} }`;
  }
  const entry = head + embedded(`${unit.callee(entryOf(field, unit.types))}(w, e, d + 1);`);
  if (kind === "map") return check + loop("e of x", entry, `".get(" + ${unit.bind(show)}(e[0]) + ")"`);
  let guards = "";
  if (field.rest) guards += `if (${unit.bind(declaredKeys(plan))}.has(e[0])) continue;`;
  // As in JSON, a property that is undefined is no property.
  if (field.type === JSON_VALUE) guards += "if (e[1] === undefined) continue;";
  if (field.keyType === "double") guards += `${unit.bind(checkNumericKey)}(e[0]);`;
  return check + loop("e of Object.entries(x)", guards + entry, `${unit.bind(propertyStep)}(e[0])`);
}

/** The keys of an object that its index signature does not cover. */
export function declaredKeys(plan: Plan): Set<string> {
  return new Set(
    [...plan.fields.filter((field) => !field.rest), ...(plan.constants ?? [])].map(({ key }) => key),
  );
}

export function checkNumericKey(key: string): void {
  if (String(Number(key)) !== key) throw new ValueError(`has the key ${show(key)}, which is not a number`);
}

function unionSource(plan: Plan, unit: Unit): string {
  // The narrowest tests go first: literals before `string`, a Date before any object.
  const breadth = ({ type }: Field): number => {
    const kind = unit.def(type)?.kind;
    return kind === "enum" || kind === "imported" ? 0 : kind === "object" ? 2 : 1;
  };
  const branches = plan.fields
    .toSorted((a, b) => breadth(a) - breadth(b))
    .map((field) => {
      const tests = [
        memberTest(field.type, unit),
        ...(field.when ?? []).map((when) => conditionTest(when, unit)),
      ];
      return `if (${tests.join(" && ")}) { ${tagged(field, "v", unit)} } else`;
    });
  const expected =
    plan === JSON_TYPES[JSON_VALUE]
      ? "JSON. To send it, declare its type in place of unknown"
      : "any member of its union";
  return `${branches.join("\n")} ${refuse(unit, "v", expected)}`;
}

function memberTest(type: string, unit: Unit): string {
  const def = unit.def(type);
  const passes = (test: (value: unknown) => boolean): string => `${unit.bind(test)}(v)`;
  if (type === "null" || type === "undefined") return `v === ${type}`;
  if (type === "date") return passes(isDate);
  if (type === "bytes" || type === "buffer") return passes(isBytes);
  if (!def) return `typeof v === "${TYPEOF[type] ?? "number"}"`;
  if (def.kind === "enum") return `${unit.bind(new Set(def.values.map((member) => member.value)))}.has(v)`;
  if (def.kind === "imported") return `v?.$typeName === ${quote(type)}`;
  if (def.kind === "box") return passes(COLLECTIONS[def.fields[0]?.repeated ?? "list"][0]);
  return passes(def.kind === "tuple" ? Array.isArray : isObject);
}

function conditionTest(condition: Condition, unit: Unit): string {
  const among = (values: readonly Literal[]): string =>
    `(${values.map((value) => `${property(condition.key)} === ${unit.bind(value)}`).join(" || ")})`;
  return "is" in condition ? among(condition.is) : `!${among(condition.not)}`;
}
