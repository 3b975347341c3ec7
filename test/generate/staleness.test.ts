// When the generator runs, and what it leaves behind.

import { existsSync, rmSync } from "node:fs";
import { describe, expect, onTestFinished, test } from "vitest";
import { readProject } from "#src/config/project.js";
import { readCache } from "#src/generate/cache.js";
import { readStripped } from "#src/generate/read/strip-bodies.js";
import { ResidentGenerator } from "#src/generate/resident-generator.js";
import { assertFresh, generateProject } from "#src/generate/run-generator.js";
import { defineApp } from "#src/runtime/app.js";
import { TARGETS } from "#src/targets/table.js";
import { generateIn } from "../support/generated.js";
import { CONFIG, project } from "../support/project.js";

const LOCK = "proto/weaver.lock.json";
const PROTO = "proto/shop/v1/shop.proto";
const OUTPUTS = [LOCK, PROTO, "src/weaver.client.ts", "src/weaver.gen.ts"];
const MAIN = `import { component } from "weaver-ts";
import type { Item } from "./item.js";
export const Cart = component({ name: "shop.Cart", create: () => ({ add: async (item: Item) => 1 }) });`;
const expose = ["shop.Cart"];

const item = (fields: string) => ({ "src/item.ts": `export interface Item { ${fields} }` });

function shop() {
  const config = `${CONFIG}[grpc]\nexpose = ["shop.Cart"]\n`;
  return project({ "weaver.toml": config, "src/main.ts": MAIN, ...item("sku: string") });
}

function cached(app, job = {}) {
  return readCache({ root: app.dir, entry: app.path("src/main.ts"), expose, ...job });
}

test("the output is the same in any folder, with or without the lock, and whatever a method's body is", () => {
  const [first, second] = [shop(), shop()];
  generateIn(first, { expose });
  second.write({ "src/main.ts": `\n\n${MAIN.replace("=> 1", "=> item.sku.length")}` });
  generateIn(second, { expose });
  expect(OUTPUTS.map((file) => second.read(file))).toEqual(OUTPUTS.map((file) => first.read(file)));
  // As Git on Windows checks them out.
  for (const file of OUTPUTS) first.write({ [file]: first.read(file).replaceAll("\n", "\r\n") });
  expect(generateIn(first, { expose }).changed).toEqual([]);
});

test("the cache answers only while nothing that the output depends on has changed", () => {
  const app = shop();
  const main = `import "later";\n${MAIN}`;
  app.write({ "src/main.ts": main });
  const edits = [
    () => app.write(item("sku: string; note?: string")),
    () => app.write({ "tsconfig.json": "{}" }),
    () => app.write({ "src/types/more.d.ts": "" }),
    () => app.write({ "node_modules/later/package.json": "{}" }),
    () => app.write({ "package.json": "{}" }),
    () => app.write({ [PROTO]: `${app.read(PROTO)}// mine\n` }),
    () => rmSync(app.path("src/weaver.gen.ts")),
    () => rmSync(app.path(LOCK)),
  ];
  for (const edit of edits) {
    generateIn(app, { expose });
    app.write({ "src/main.ts": main, "src/unused.ts": String(edit) });
    expect(cached(app)?.changed).toEqual([]);
    expect(cached(app, { expose: [] })).toBeUndefined();
    edit();
    expect(cached(app), String(edit)).toBeUndefined();
  }
});

test("an edit within a body needs no type checking, unless the body decides a type", () => {
  const app = shop();
  const write = (method: string) =>
    app.write({ "src/main.ts": MAIN.replace("async (item: Item) => 1", method) });
  const skipped = () =>
    readCache({ root: app.dir, entry: app.path("src/main.ts"), expose }, readStripped) !== undefined;
  write("async (item: Item): Promise<number> => { return 1; }");
  generateIn(app, { expose });
  for (const [body, isSkipped] of [
    ["return 2;", true],
    ["return (;", false],
    ['import("./more.js");', false],
  ]) {
    write(`async (item: Item): Promise<number> => { ${body} }`);
    expect(skipped(), body).toBe(isSkipped);
  }
  write("async (item: Item) => 1");
  generateIn(app, { expose });
  write('async (item: Item) => "1"');
  expect(skipped()).toBe(false);
});

test("--check names the stale files and writes none", async () => {
  const app = shop();
  generateIn(app, { expose });
  app.write(item("sku: string; note?: string"));
  const { code, stderr } = await app.weaver("generate", "--check");
  expect(code).toBe(1);
  for (const file of OUTPUTS) {
    expect(stderr).toContain(`${file} is out of date`);
    expect(app.read(file)).not.toContain("note");
  }
});

test("an up-to-date check does not load the compiler", async () => {
  const app = shop();
  generateIn(app, { expose });
  // Every process that the command starts inherits this, and fails if it loads TypeScript.
  app.write({
    "guard.cjs": `const Module = require("node:module");
      const { _load } = Module;
      Module._load = (name, ...rest) => {
        if (name === "typescript") throw new Error("the compiler was loaded");
        return _load(name, ...rest);
      };`,
  });
  app.env.NODE_OPTIONS = `--require ${JSON.stringify(app.path("guard.cjs"))}`;
  expect(await app.weaver("generate", "--check")).toMatchObject({ code: 0, stderr: "" });
  app.write(item("id: string"));
  expect((await app.weaver("generate", "--check")).stderr).toContain("the compiler was loaded");
});

test("a stale weaver.gen.ts is refused where it would drop a field", async () => {
  const app = shop();
  generateIn(app, { expose });
  const loaded = (await import(app.path("src/weaver.gen.ts"))).app;
  await assertFresh({ ...loaded });
  app.write(item("sku: string; note?: string"));
  await expect(assertFresh(loaded)).rejects.toThrow('weaver.gen.ts is out of date. Run "weaver generate".');
});

test("provisional runs reserve no number, and leave a breaking change for the next real run to refuse", async () => {
  const app = shop();
  generateIn(app, { expose });
  const lock = app.read(LOCK);
  const generator = new ResidentGenerator();
  onTestFinished(() => generator.close());
  const save = (fields: string) => {
    app.write(item(fields));
    return generateProject(readProject(app.path("weaver.toml"), TARGETS), { provisional: true, generator });
  };

  expect((await save("sku: string; typo: string")).sources).toContain(app.path("src/item.ts"));
  await expect(save("sku: string; f: () => void")).rejects.toThrow("item.f is a function");
  expect((await save("id: string")).notes).toEqual([expect.stringContaining("Item.sku was removed")]);
  expect(cached(app)).toBeUndefined();
  expect(() => generateIn(app, { expose })).toThrow("Item.sku was removed");
  await save("sku: string; note: string");
  expect(app.read(PROTO)).toContain("message Item {\n  string sku = 1;\n  string note = 2;\n}");
  expect(app.read(LOCK)).toBe(lock);
  expect(generateIn(app, { expose }).changed).toEqual([app.path(LOCK)]);
});

test("files that are no longer needed are removed, and the user's own are kept", () => {
  const app = shop();
  app.write({ "proto/mine/v1/mine.proto": 'syntax = "proto3";' });
  generateIn(app, { expose });
  app.write({ "src/main.ts": MAIN.replace("shop.Cart", "store.Cart") });
  generateIn(app, { allowBreaking: true });
  const files = [PROTO, "src/weaver.client.ts", "proto/store/v1/store.proto", "proto/mine/v1/mine.proto"];
  expect(files.map((file) => existsSync(app.path(file)))).toEqual([false, false, true, true]);
  app.write({ "proto/store/v1/store.proto": "// mine" });
  expect(() => generateIn(app)).toThrow("proto/store/v1/store.proto: this is your own file");
});

test.each([
  ["<<<<<<< HEAD\n{}", "it is not valid JSON"],
  ["[]", "it is not a lock file"],
  ['{ "version": 2 }', "it has format version 2, and this weaver-ts reads version 1. Upgrade weaver-ts."],
  [
    '{ "version": 1, "methods": {}, "types": { "a.B": { "members": [{ "no": 1 }, { "no": 1 }] } } }',
    "the entry of a.B is damaged, or uses a number twice",
  ],
])("a lock file that reads %j is refused and kept", (text, message) => {
  const app = shop();
  app.write({ [LOCK]: text });
  expect(() => generateIn(app)).toThrow(`${LOCK}: ${message}`);
  expect(app.read(LOCK)).toBe(text);
});

describe("a version mismatch is named", () => {
  test("between the command and the project's library", async () => {
    const app = shop();
    app.write({ "src/node_modules/weaver-ts/package.json": '{ "version": "99.0.0" }' });
    await expect(generateProject(readProject(app.path("weaver.toml"), TARGETS))).rejects.toThrow(
      /^Version mismatch: this weaver command is [\d.]+, and the project has weaver-ts 99.0.0/,
    );
  });

  test("between a generated file and the library", () => {
    expect(() => defineApp({ format: 3, root: ".", entry: ".", components: [], types: {} })).toThrow(
      /^Version mismatch: .* was generated by a later weaver-ts than the installed/,
    );
  });
});
