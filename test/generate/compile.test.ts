import { mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { readProject } from "#src/config/project.js";
import { ResidentGenerator } from "#src/generate/resident-generator.js";
import { compileProject, freezeProject } from "#src/generate/run-generator.js";
import { TARGETS } from "#src/targets/table.js";
import { project } from "../support/project.js";

function app(files: Record<string, string>) {
  const user = project({ "src/weaver.gen.ts": "export const app = {};", ...files });
  const read = () => readProject(user.path("weaver.toml"), TARGETS);
  const compile = () => compileProject(read());
  const names = async () => Object.keys((await compile()).files).map((file) => path.relative(user.dir, file));
  const moduleOf = async (name = "src/main.ts") => (await compile()).files[user.path(name)];
  return { user, read, compile, names, moduleOf };
}

test.each([
  [
    'import query from "./q.sql";\nconsole.log(query);',
    'src/main.ts:1:19: "./q.sql" cannot be imported, because Node does not load a .sql file as a module. Read it instead: readFileSync(new URL("./q.sql", import.meta.url), "utf8").',
  ],
  [
    '\nimport "left-pad";',
    'src/main.ts:2:8: Could not resolve "left-pad". Check the path, or install the package.',
  ],
  ['import "./bad.json";', "src/bad.json is not valid JSON"],
  ["type A = 1;\nconst a = 1;\nconst a = 2;", 'src/main.ts:3:7: The symbol "a" has already been declared'],
  ["function f(): void {\n  let = = 1;\n}", "src/main.ts:2:9: Expression expected."],
])("%j is refused with its place", async (code, problem) => {
  await expect(app({ "src/main.ts": code, "src/q.sql": "", "src/bad.json": "{" }).compile()).rejects.toThrow(
    problem,
  );
});

test("an optional package may be missing, and a file that nothing imports may be broken", async () => {
  const { names } = app({
    "src/main.ts": 'await import("optional").catch(() => {});',
    "src/draft.ts": 'import "missing"; let = = 1;',
  });
  expect(await names()).toEqual(["src/draft.ts", "src/main.ts", "src/weaver.gen.ts"]);
});

test("the entry's folder is compiled, and other files only if a string names them", async () => {
  const { names, user, compile } = app({
    "src/main.ts": "",
    "src/main.test.ts": "",
    "src/types.d.ts": "",
    "db/migrations/001.ts": "",
    "scripts/seed.ts": "",
    "web/package.json": "{}",
    "web/page.ts": "",
  });
  expect(await names()).toEqual(["src/main.ts", "src/weaver.gen.ts"]);
  expect((await compile()).importsByPath).toBe(false);
  user.write({ "src/main.ts": 'console.log("../db/migrations", "web/dist");' });
  expect(await names()).toEqual(["db/migrations/001.ts", "src/main.ts", "src/weaver.gen.ts"]);
  expect((await compile()).importsByPath).toBe(true);
});

test("only a path that names compiled code leads to the frozen copy", async () => {
  const code = [
    "jobs",
    "jobs/",
    "worker.js",
    "/**/*.entity{.ts,.js}",
    "../src/jobs/*.js",
    "migrations",
    "../dist/jobs",
  ];
  const other = [
    "..",
    ".",
    "../app.db",
    "worker.ts",
    "client",
    "client/*.css",
    "jobs/*.ts",
    "jobs/*",
    "uploads",
    "mail",
    "../dist",
    "../dist/worker.js",
  ];
  const names = ["jobs/a.ts", "worker.ts", "deep/a.entity.ts", "migrations/1.ts", "migrations/1.sql"];
  const { moduleOf } = app({
    "tsconfig.json": '{ "compilerOptions": { "outDir": "dist" } }',
    "dist/worker.js": "",
    "src/main.ts": `import "./mail/send.js";
      const here = path.dirname(fileURLToPath(import.meta.url));
      ${[...code, ...other].map((name) => `path.join(here, "${name}");`).join("\n")}`,
    ...Object.fromEntries(
      [...names, "client/page.ts", "client/index.html", "mail/send.ts", "mail/logo.png"].map((name) => [
        `src/${name}`,
        "",
      ]),
    ),
  });
  expect((await moduleOf()).codePaths.map((use) => use.path)).toEqual(code);
});

test.each([
  ["5.9.3", "String", 'const events = (require("events"))'],
  ["6.0.3", "Object", 'const events = __importStar(require("events"))'],
])(
  "options that are not set have the defaults of the project's TypeScript %s",
  async (version, type, imported) => {
    const { moduleOf } = app({
      "package.json": "{}",
      "node_modules/typescript/package.json": JSON.stringify({ version }),
      "tsconfig.json":
        '{ "compilerOptions": { "module": "commonjs", "emitDecoratorMetadata": true, "types": [] } }',
      "src/main.ts":
        'import * as events from "events";\nexport class User { @events.on nick: string | null }',
    });
    expect((await moduleOf()).code).toContain(`"design:type", ${type})`);
    expect((await moduleOf()).code).toContain(imported);
  },
);

test("the cache is used until a source, a folder, a type, a setting or a package changes", async () => {
  const { user, read } = app({
    "src/main.ts": 'export { Item } from "./item.js";\nimport "tool";\nexport class Cart { size?: number }',
    "src/item.ts": "export interface Item {}",
    "node_modules/tool/package.json": "{}",
    "node_modules/tool/index.js": "",
  });
  const frozen = async (name = "main.js") => {
    const { dir, names } = (await freezeProject(read())).cache;
    return readFileSync(path.join(dir, names[`modules${user.path("src")}/${name}`]), "utf8");
  };
  const first = await freezeProject(read());
  const stopped = new ResidentGenerator();
  stopped.close();
  expect(await freezeProject(read(), stopped)).toEqual(first);
  expect(await frozen()).not.toContain("Item");

  user.write({ "src/item.ts": "export class Item {}" });
  expect(await frozen()).toContain("export { Item }");
  mkdirSync(user.path("src/jobs"));
  await frozen();
  user.write({ "src/jobs/new.ts": "start();" });
  expect(await frozen("jobs/new.js")).toContain("start()");
  expect(await frozen()).toContain("size");
  user.write({ "tsconfig.json": '{ "compilerOptions": { "target": "es2020" } }' });
  expect(await frozen()).not.toContain("size");
  user.write({ "package.json": "{}" });
  expect(await frozen()).toContain("exports.Cart");
  const firstMain = first.cache.names[`modules${user.path("src/main.js")}`];
  expect(readdirSync(first.cache.dir)).not.toContain(firstMain);
  rmSync(user.path("node_modules/tool"), { recursive: true });
  await expect(frozen()).rejects.toThrow('Could not resolve "tool"');
});

test("a project whose cache cannot be written gets the same code", async () => {
  const { user, read } = app({ "src/main.ts": "start();", "node_modules/.cache": "" });
  const uncached = await freezeProject(read());
  expect(uncached.files[`modules${user.path("src/main.js")}`]).toContain("start();");
  rmSync(user.path("node_modules/.cache"));
  expect(await freezeProject(read())).toMatchObject({ hash: uncached.hash, files: {} });
});
