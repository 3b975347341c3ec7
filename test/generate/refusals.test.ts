// Each file in test/fixtures/refused says what the generator must report about it. A comment
// `// error: text` stands above the line that the message names, and gives the whole message.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { generateIn } from "../support/generated.js";
import { project, REPO } from "../support/project.js";

const DIR = path.join(REPO, "test/fixtures/refused");

function declaredErrors(source: string) {
  const lines = source.split("\n");
  return lines.flatMap((line, index) => {
    const text = /^\s*\/\/ error: (.*)/.exec(line)?.[1];
    const next = lines.findIndex((other, at) => at > index && !/^\s*\/\//.test(other));
    return text ? [`src/main.ts:${next + 1}: ${text}`] : [];
  });
}

function problemsOf(run: () => unknown) {
  try {
    run();
    return [];
  } catch (error) {
    expect(error.name).toBe("WeaverError");
    return error.message
      .replaceAll("\n  ", " ")
      .split("\n")
      .map((line) => line.replace(/^(\S+:\d+):\d+:/, "$1:"));
  }
}

test.each(readdirSync(DIR))(
  "%s is refused with all of its errors at once, and nothing is written",
  (name) => {
    const source = readFileSync(path.join(DIR, name), "utf8");
    const app = project({ "src/main.ts": source }, ["@bufbuild/protobuf"]);
    const expected = declaredErrors(source);
    expect(expected).not.toEqual([]);
    expect(problemsOf(() => generateIn(app)).sort()).toEqual(expected.sort());
    expect(existsSync(app.path("src/weaver.gen.ts")) || existsSync(app.path("proto"))).toBe(false);
  },
);

test("a syntax error is reported with its place", () => {
  const app = project({ "src/main.ts": 'import "./other.js";', "src/other.ts": "\nexport const = 1;" });
  expect(() => generateIn(app)).toThrow(/^src\/other.ts:2:14: Variable declaration expected/);
});

test("an app without components is told how to declare one", () => {
  const app = project({ "src/main.ts": "export const answer = 42;" });
  expect(() => generateIn(app)).toThrow(/^src\/main.ts: it exports no component.*component\(\{/);
});

test("public synchronous methods are left out with a note, and private ones without", () => {
  const app = project({
    "src/main.ts": `import { component } from "weaver-ts";
      class Store {
        size = 0;
        async get(key: string) { return key; }
        close() {}
        private async compact(task: () => void) {}
        protected reset() {}
        async #flush() {}
      }
      export const S = component({ name: "shop.Store", create: () => new Store() });`,
  });
  const { outline, notes } = generateIn(app);
  expect(outline).toEqual([{ name: "shop.Store", methods: [{ name: "get" }] }]);
  expect(notes).toEqual([expect.stringMatching(/^src\/main.ts: shop.Store: left out .*: close\. /)]);
});

test("a declaration that starts, though not as it was meant, gets a warning", () => {
  const app = project({
    "src/main.ts": `import { component } from "weaver-ts";
      const create = () => {};
      const Hidden = component({ name: "shop.Hidden", create });
      export const A = component({ name: "shop.A", create({ refs, listeners: all, log }) {} });
      export const B = component({ name: "shop.B", refs: [A], config: { size: 1 }, create });
      export const C = component({ name: "shop.C", create: () => class { async get() {} } });`,
  });
  const warnings = generateIn(app).warnings.map(
    (text) => /^src\/main.ts:\d+:\d+: (.*?)[,.] /.exec(text)?.[1],
  );
  expect(warnings.sort()).toEqual([
    "shop.A: create takes listeners",
    "shop.A: create takes refs",
    "shop.B: config is a plain object",
    "shop.B: refs is a list",
    "shop.C: create returns a class",
    "shop.Hidden: it is not exported",
  ]);
});

test("a late export, a spread and a user's own wrapper get no warning and no refusal", () => {
  const app = project({
    "src/main.ts": `import { component } from "weaver-ts";
      const A = component({ name: "shop.A", create() {} });
      export { A };
      const shared = { refs: { a: A } };
      export const B = component({ name: "shop.B", ...shared, create({ refs }) {} });
      const web = <const N extends string>(given: { name: N; listeners: string; create(): void }) =>
        component({ name: given.name, listeners: [given.listeners], create() {} });
      export const C = web({ name: "shop.C", listeners: "web", create() {} });`,
  });
  expect(generateIn(app)).toMatchObject({ notes: [], warnings: [], outline: { length: 3 } });
});
