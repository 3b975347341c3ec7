// A table of edits. Each is made to an exposed component in a package of its own, so that one run
// of the generator and one of `buf breaking` judge them all.
import { cpSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { buf, generateIn, methodsOf } from "../support/generated.js";
import { Project } from "../support/project.js";

const takes = (type: string) => `interface Api { f(a: ${type}): Promise<void> }`;
const returns = (type: string) => `interface Api { f(): Promise<${type}> }`;
const api = (methods: string) => `interface Api { ${methods} }`;
const params = (list: string) => api(`f(${list}): Promise<void>`);
const CIRCLE = '{ kind: "circle"; r: number }';
const SQUARE = '{ kind: "square"; side: number }';
const WHEN = new Date(5);

/** Both accept these. Each has the arguments of an old client's call, and what the new method gets. */
const COMPATIBLE = {
  "reorder fields": [
    takes("{ x: string; y: string }"),
    takes("{ y: string; x: string }"),
    [{ x: "1", y: "2" }],
  ],
  "reorder parameters": [
    params("a: string, b: string"),
    params("b: string, a: string"),
    ["a", "b"],
    ["b", "a"],
  ],
  "reorder enum members": [
    `enum E { A = "a", B = "b" } ${takes("E")}`,
    `enum E { B = "b", A = "a" } ${takes("E")}`,
    ["a"],
  ],
  "reorder union members": [
    takes(`${CIRCLE} | ${SQUARE}`),
    takes(`${SQUARE} | ${CIRCLE}`),
    [{ kind: "circle", r: 1 }],
  ],
  "reorder fields whose names clash": [
    takes("{ fooBar: string; foo_bar: string }"),
    takes("{ foo_bar: string; fooBar: string }"),
    [{ fooBar: "1", foo_bar: "2" }],
  ],
  "add a field in front": [
    takes("{ x: string }"),
    takes("{ n: number; d?: Date; x: string }"),
    [{ x: "1" }],
    [{ n: 0, x: "1" }],
  ],
  "add a parameter in front": [params("a: string"), params("z: string, a: string"), ["a"], ["", "a"]],
  "add a literal in front": [takes('"b" | "c"'), takes('"a" | "b" | "c"'), ["b"]],
  "add a literal whose name another enum's value has": [
    `type Order = "x" | "y"; type OrderKind = "new" | "old"; ${params("a: Order, b: OrderKind")}`,
    `type Order = "x" | "y" | "kind-new"; type OrderKind = "new" | "old"; ${params("a: Order, b: OrderKind")}`,
    ["x", "new"],
  ],
  "respell a literal": [takes('"a-b" | "c"'), takes('"aB" | "c"'), ["a-b"], ["aB"]],
  "mark a parameter as unused": [params("a: string"), params("_a: string"), ["a"]],
  "add a union member in front": [
    takes(`string | ${SQUARE}`),
    takes(`${CIRCLE} | boolean | string | ${SQUARE}`),
    [{ kind: "square", side: 1 }],
  ],
  "reorder an enum that tags a union": [
    `enum K { A, B } ${takes("{ k: K.A; x: string } | { k: K.B; x: string }")}`,
    `enum K { B, A } ${takes("{ k: K.A; x: string } | { k: K.B; x: string }")}`,
    [{ k: 0, x: "1" }],
    [{ k: 1, x: "1" }],
  ],
  "add a second member to an enum": [`enum E { A } ${takes("E")}`, `enum E { A, B } ${takes("E")}`, [0]],
  "add a tag to a union's member": [
    `interface N { op: "a" | "b" } ${takes('N | { op: "z" }')}`,
    `interface N { op: "a" | "b" | "c" } ${takes('N | { op: "z" }')}`,
    [{ op: "b" }],
  ],
  "add a method": [params(""), api("e(): Promise<void>; f(): Promise<void>"), []],
  "add a result": [params(""), returns("Date"), []],
  "add a required field to a result": [returns("{ x: string }"), returns("{ d: Date; x: string }"), []],
  "make a parameter optional": [params("a: Date"), params("a?: Date"), [WHEN]],
  "turn an array into a Set": [takes("string[]"), takes("Set<string>"), [["a"]], [new Set(["a"])]],
  "respell a field": [
    takes("{ user_id: string }"),
    takes("{ userId: string }"),
    [{ user_id: "1" }],
    [{ userId: "1" }],
  ],
  "rename a field with @protoName": [
    takes("{ amount: number }"),
    takes("{\n/** @protoName amount */ cents: number }"),
    [{ amount: 5 }],
    [{ cents: 5 }],
  ],
  "rename a parameter with @protoName": [
    params("amount: number"),
    params("/** @protoName amount */ cents: number"),
    [5],
  ],
  "rename a method with @protoName": [
    api("e(a: { x: Date }): Promise<void>"),
    api("\n/** @protoName e */ f(a: { x: Date }): Promise<void>"),
    [{ x: WHEN }],
  ],
  "rename a type with @protoName": [
    `interface A { x: string } ${takes("A")}`,
    `/** @protoName A */ interface B { x: string } ${takes("B")}`,
    [{ x: "1" }],
  ],
  "rename an enum member with @protoName": [
    `enum E { A, B } ${takes("E")}`,
    `enum E { Z = 9, \n/** @protoName A */ C = 0, B } ${takes("E")}`,
    [0],
  ],
  "name a type with @protoName": [
    takes("{ x: string }"),
    `/** @protoName CFA */ type N = { x: string }; ${takes("N")}`,
    [{ x: "1" }],
  ],
};

/** Both refuse these. Each has part of the generator's message. */
const BREAKING = {
  "change a field's type": [
    takes("{ x: string }"),
    takes("{ x: number }"),
    "CFA.x changed from string to double",
  ],
  "change number to Int32": [takes("number"), takes("Int32"), "changed from double to int32"],
  "change a value to a list": [takes("string"), takes("string[]"), "changed from string to repeated string"],
  "change a map's values": [
    takes("Record<string, string>"),
    takes("Record<string, Date>"),
    "changed from map<string, string> to",
  ],
  "change a value to a union": [
    returns("string"),
    returns("string | number"),
    "result changed from string to",
  ],
  "change an enum to a union": [
    takes('"a" | "b"'),
    takes('"a" | "b" | number'),
    "was a protobuf enum, and is now a oneof",
  ],
  "replace a literal that is only a sign": [takes('"+" | "-"'), takes('"*" | "-"'), "CFA_EMPTY was removed"],
  "replace a tag that differs only in its signs": [
    takes('{ tag: "C++" } | { tag: "Go" }'),
    takes('{ tag: "C#" } | { tag: "Go" }'),
    "CFA.c was removed",
  ],
  "change a deeply nested field": [
    `type T = { t?: T; u: { x: string }[] }; ${returns("T")}`,
    `type T = { t?: T; u: { x: boolean }[] }; ${returns("T")}`,
    "TU.x changed from string to bool",
  ],
  "rename a type": [
    `interface A { x: string } ${takes("A")}`,
    `interface B { x: string } ${takes("B")}`,
    "add /** @protoName A */ to the type",
  ],
  "stream the result": [
    returns("string"),
    api("f(): AsyncIterable<string>"),
    "now goes from one request to a stream",
  ],
  "stream a parameter": [
    takes("string"),
    takes("AsyncIterable<string>"),
    "now goes from a stream to one response",
  ],
};

/** The bytes still parse, so buf accepts these. Only the generator sees that a call would change its meaning. */
const LOSSY = {
  "remove a field": [
    takes("{ x: string; y: string }"),
    takes("{ y: string }"),
    "CFA.x was removed or renamed",
  ],
  "rename a parameter": [params("amount: number"), params("cents: number"), "add /** @protoName amount */"],
  "remove the result": [returns("string"), params(""), "Callers would read it as empty"],
  "remove a literal": [takes('"a" | "b" | "c"'), takes('"b" | "c"'), "CFA_A was removed"],
  "remove a union member": [
    takes("string | number | Date"),
    takes("string | Date"),
    "number_value was removed",
  ],
  "remove a method": [
    api("e(): Promise<void>; f(): Promise<void>"),
    params(""),
    "callers would get UNIMPLEMENTED",
  ],
  "add a required message": [params(""), takes("{ x: string }"), "a is now required"],
  "make a message required": [params("a?: Date"), params("a: Date"), "a is now required"],
  "change Int32 to Uint32": [takes("Int32"), takes("Uint32"), "changed from int32 to uint32"],
  "rename an error": [
    `class E extends Error {} const errors = [E] as const; ${params("")}`,
    `class F extends Error {} const errors = [F] as const; ${params("")}`,
    "add /** @protoName E */ to the class",
  ],
  "remove a field of an error": [
    `class E extends Error { x = 1; y = 1 } const errors = [E] as const; ${params("")}`,
    `class E extends Error { y = 1 } const errors = [E] as const; ${params("")}`,
    "E.x was removed",
  ],
};

const EDITS = Object.entries({ ...COMPATIBLE, ...BREAKING, ...LOSSY });
const packageOf = (edit: string) => `edit${EDITS.findIndex(([name]) => name === edit)}`;
const expose = EDITS.map(([edit]) => `${packageOf(edit)}.C`);
const project = new Project({
  "buf.yaml": "version: v2\nmodules:\n  - path: proto\nbreaking:\n  use: [WIRE_JSON]\n",
});

function writeVersion(version: number) {
  project.write({ "src/main.ts": EDITS.map(([edit]) => `import "./${packageOf(edit)}.js";`).join("\n") });
  for (const [edit, sources] of EDITS) {
    const errors = sources[version].includes("const errors") ? "errors," : "";
    project.write({
      [`src/${packageOf(edit)}.ts`]: `import { component, type Int32, type Uint32 } from "weaver-ts";
        ${sources[version]}
        export const C = component({ name: "${packageOf(edit)}.C", ${errors} create: () => ({}) as Api });`,
    });
  }
}

/** Keeps a copy of the present version, and loads its codecs. */
async function keep(name: string) {
  for (const part of ["src", "proto", "buf.yaml"])
    cpSync(project.path(part), project.path(`${name}/${part}`), { recursive: true });
  return methodsOf((await import(project.path(`${name}/src/weaver.gen.ts`))).app);
}

const seen = { refusals: [] as string[], bufRefusals: [] as string[], untouched: false, old: {}, now: {} };
const linesOn = (lines: string[], edit: string) =>
  lines.filter((line) => new RegExp(`${packageOf(edit)}\\b`).test(line));

beforeAll(async () => {
  writeVersion(0);
  generateIn(project, { expose });
  seen.old = await keep("old");
  writeVersion(1);
  try {
    generateIn(project, { expose });
  } catch (error) {
    seen.refusals = error.message.split("\n");
  }
  seen.untouched = ["src/weaver.gen.ts", "proto/weaver.lock.json"].every(
    (file) => project.read(file) === project.read(`old/${file}`),
  );
  generateIn(project, { expose, allowBreaking: true });
  seen.now = await keep("now");
  seen.bufRefusals = buf(project.dir, "breaking", "--against", "old").output.split("\n");
});
afterAll(() => project.remove());

describe("generate and buf breaking", () => {
  test.each(Object.entries(COMPATIBLE))("both accept: %s", (edit, [, , sent, received = sent]) => {
    expect([...linesOn(seen.refusals, edit), ...linesOn(seen.bufRefusals, edit)]).toEqual([]);
    const old = seen.old[`${packageOf(edit)}.C.f`] ?? seen.old[`${packageOf(edit)}.C.e`];
    const now = seen.now[`${packageOf(edit)}.C.f`];
    expect(now.path).toBe(old.path);
    expect(now.request.decode(old.request.encode(sent))).toEqual(received);
  });

  test.each(Object.entries(BREAKING))("both refuse: %s", (edit, [, , message]) => {
    expect(linesOn(seen.refusals, edit)).toEqual([expect.stringContaining(message)]);
    expect(linesOn(seen.bufRefusals, edit)).not.toEqual([]);
  });

  test.each(Object.entries(LOSSY))("differ, with generate the stricter: %s", (edit, [, , message]) => {
    expect(linesOn(seen.refusals, edit)).toEqual([expect.stringContaining(message)]);
    expect(linesOn(seen.bufRefusals, edit)).toEqual([]);
  });
});

test("a refusal gives each place and the way out, and writes nothing", () => {
  for (const line of seen.refusals.slice(0, -1)) expect(line).toMatch(/^src\/edit\d+\.ts:\d+:\d+: /);
  expect(seen.refusals.at(-1)).toContain("--allow-breaking");
  expect(seen.untouched).toBe(true);
});

test("the number and name of what was removed are reserved, and never given out again", () => {
  const proto = (edit: string) => project.read(`now/proto/${packageOf(edit)}/v1/${packageOf(edit)}.proto`);
  expect(proto("rename a parameter")).toContain('reserved 1;\n  reserved "amount";\n\n  double cents = 2;');
  expect(proto("remove a literal")).toContain('reserved 1;\n  reserved "CFA_A";');
  expect(buf(project.path("now"), "lint")).toEqual({ code: 0, output: "" });
});

test("components that are not exposed change freely, and a field that comes back has its old number", () => {
  generateIn(project, { expose: [] });
  writeVersion(0);
  expect(generateIn(project, { expose: [] }).changed).toContain(project.path("src/weaver.gen.ts"));
  const name = packageOf("rename a parameter");
  expect(project.read(`proto/${name}/v1/${name}.proto`)).toContain(
    'reserved "cents";\n\n  double amount = 1;',
  );
});
