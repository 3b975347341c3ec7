import { beforeAll, expect, test } from "vitest";
import { methodForms } from "#src/deploy/json-call.js";
import { JsonValues } from "#src/deploy/json-values.js";
import { Program } from "#src/runtime/program.js";
import { ROWS } from "../schema/type-table.js";
import { fixtureApp } from "../support/fixture.js";

let program: Program;
let values: JsonValues;

beforeAll(async () => {
  program = Program.of(await fixtureApp("types"));
  values = new JsonValues(program.schema.types);
});

function methodOf(name) {
  const method = program.methods.find(({ fullName }) => fullName === name);
  const { params } = program.components
    .get(method.component)
    .schema.methods.find((schema) => schema.name === method.name);
  return { ...method, params };
}

test.each(ROWS)("what is printed for $method can be typed back in", ({ method, values: samples }) => {
  const { params, request } = methodOf(method);
  for (const sample of samples) {
    const json = JSON.stringify([values.write(sample)]);
    const args = request.decode(request.encode(values.readAll(params, JSON.parse(json))));
    expect(JSON.stringify([values.write(args[0])])).toBe(json);
  }
});

test("the example arguments of every method are accepted", () => {
  for (const { method, example } of methodForms(program)) {
    const { params, request } = methodOf(method);
    expect(() => request.encode(values.readAll(params, example)), method).not.toThrow();
  }
});
