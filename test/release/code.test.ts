import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { project } from "../support/project.js";

/** Runs a project whose one component logs a JSON report, and returns the report. */
async function report(user) {
  const { output, child } = user.start("run");
  await expect
    .poll(() => / is running in /.test(output()) || child.exitCode !== null, { timeout: 50_000 })
    .toBe(true);
  expect(output()).toContain("REPORT ");
  return JSON.parse(/REPORT (.*)/.exec(output())[1]);
}

function main(imports: string, fields: string) {
  return `import { component } from "weaver-ts";
${imports}
export const Probe = component({
  name: "t.Probe",
  async create() {
    console.log("REPORT " + JSON.stringify({ ${fields} }));
  },
});`;
}

const PACKAGES = {
  "node_modules/dual/package.json": '{ "exports": { "import": "./a.mjs", "require": "./a.cjs" } }',
  "node_modules/dual/a.mjs": 'export const flavour = "esm";',
  "node_modules/dual/a.cjs": 'exports.flavour = "cjs";',
  "node_modules/old/package.json": '{ "main": "lib.js", "module": "missing.js" }',
  "node_modules/old/lib.js":
    'module.exports = () => require("fs").readFileSync(__dirname + "/own.txt", "utf8");',
  "node_modules/old/own.txt": "the package's own file",
};

const THROWER =
  'type Padding = {\n  a: 1;\n};\nexport function where(): string {\n  return new Error("x").stack!.split("\\n")[1]!;\n}';

test("an ESM project runs as written: paths, any extension, packages, its own files, source-mapped stack traces", async () => {
  const user = project({
    ...PACKAGES,
    "tsconfig.json":
      '{ // a comment\n "compilerOptions": { "paths": { "@lib/*": ["./src/a lib/*"] }, "allowImportingTsExtensions": true, "noEmit": true, "module": "preserve" } }',
    "src/a lib/asset.ts": `import { readFileSync } from "node:fs";
      export const asset = readFileSync(new URL("./naïve.txt", import.meta.url), "utf8");
      export const dir = import.meta.dirname;`,
    "src/a lib/naïve.txt": "beside the module",
    "src/one.ts": "export const one = await Promise.resolve(1);",
    "src/two.ts": "export enum Two { Value = 2 }",
    "src/three/index.ts": "export const three = 3;",
    "src/late.ts": "export default 4;",
    "src/data.json": '{ "five": 5 }',
    "src/thrower.ts": THROWER,
    "src/main.ts": main(
      `import { asset, dir } from "@lib/asset";
      import { one } from "./one.js";
      import { Two } from "./two.ts";
      import { three } from "./three";
      import data from "./data.json" with { type: "json" };
      import { where } from "./thrower.js";
      import { flavour } from "dual";
      import old from "old";`,
      'asset, dir, numbers: [one, Two.Value, three, (await import("./late.js")).default, data.five], flavour, old: old(), where: where(), cwd: process.cwd()',
    ),
  });
  expect(await report(user)).toEqual({
    asset: "beside the module",
    dir: user.path("src/a lib"),
    numbers: [1, 2, 3, 4, 5],
    flavour: "esm",
    old: "the package's own file",
    where: `    at where (${user.path("src/thrower.ts")}:5:10)`,
    cwd: user.dir,
  });
});

test("a CommonJS project runs as written, with decorator metadata", async () => {
  const options = {
    module: "commonjs",
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    esModuleInterop: true,
  };
  const user = project(
    {
      ...PACKAGES,
      "package.json": "{}",
      "tsconfig.json": JSON.stringify({ compilerOptions: options }),
      "src/legacy.js": "module.exports = { file: __filename, isMain: require.main === module };",
      "src/kinds.ts": "export type Count = number;\nexport class Address {}",
      "src/entity.ts": `import "reflect-metadata";
import { Address, Count } from "./kinds";
const Column = (): PropertyDecorator => () => {};
export class User {
  @Column() name!: string;
  @Column() visits!: Count;
  @Column() home!: Address;
  where(): string {
    return new Error("x").stack!.split("\\n")[1]!;
  }
}`,
      "src/main.ts": main(
        'import { User } from "./entity";\nimport { flavour } from "dual";\nimport old = require("old");',
        `types: ["name", "visits", "home"].map((key) => Reflect.getMetadata("design:type", User.prototype, key).name),
        flavour, old: old(), legacy: require("./legacy"), dir: __dirname, resolved: require.resolve("old"), where: new User().where()`,
      ),
    },
    ["reflect-metadata"],
  );
  expect(await report(user)).toEqual({
    types: ["String", "Number", "Address"],
    flavour: "cjs",
    old: "the package's own file",
    legacy: { file: user.path("src/legacy.js"), isMain: false },
    dir: user.path("src"),
    resolved: user.path("node_modules/old/lib.js"),
    where: expect.stringContaining(`(${user.path("src/entity.ts")}:9:12)`),
  });
});

test("code that throws while loading is named by its file and line", async () => {
  const user = project({ "src/main.ts": main('if (process.pid) throw new RangeError("too early");', "") });
  const { code, stderr } = await user.weaver("run");
  expect(code).toBe(1);
  expect(stderr).toContain("The app's code threw while it was loading: RangeError: too early");
  expect(stderr).toContain(`${user.path("src/main.ts")}:2:`);
  expect(stderr).not.toContain("node:internal");
});

test("entities with decorator metadata may import each other in an ESM project", async () => {
  const entity = (name: string, other: string) => `import { ${other} } from "./${other}.js";
    export class ${name} { @((() => {}) as PropertyDecorator) other!: ${other}; }`;
  const user = project(
    {
      "tsconfig.json":
        '{ "compilerOptions": { "experimentalDecorators": true, "emitDecoratorMetadata": true } }',
      "src/Author.ts": entity("Author", "Book"),
      "src/Book.ts": entity("Book", "Author"),
      "src/main.ts": main(
        'import "reflect-metadata";\nimport { Author } from "./Author.js";\nimport { Book } from "./Book.js";',
        'types: [Author, Book].map((each) => Reflect.getMetadata("design:type", each.prototype, "other")?.name)',
      ),
    },
    ["reflect-metadata"],
  );
  expect(await report(user)).toEqual({ types: ["Book", null] });
});

test("a file that the app creates in a folder of code is in the project once it has stopped", async () => {
  const user = project({
    "src/db/seed.ts": "",
    "src/db/old.log": "1",
    "src/main.ts": main(
      'import fs from "node:fs";\nconst dir = import.meta.dirname + "/db";',
      'written: ["old.log", "new.log"].map((name) => fs.appendFileSync(dir + "/" + name, "2")), names: fs.readdirSync(dir)',
    ),
  });
  expect((await report(user)).names).toEqual(["new.log", "old.log", "seed.js"]);
  await user.stopAll();
  expect(readdirSync(user.path("src/db"))).toEqual(["new.log", "old.log", "seed.ts"]);
  expect([user.read("src/db/old.log"), user.read("src/db/new.log")]).toEqual(["12", "2"]);
});

test("what only a bundler accepts runs too", async () => {
  const user = project({
    ...PACKAGES,
    "node_modules/old/extra/index.js": "exports.extra = 1;",
    "package.json": '{ "type": "module", "imports": { "#two": "./src/two.ts" } }',
    "src/two.ts": "export default 2;",
    "src/data.json": '{ "three": 3, "not a name": 0 }',
    "src/four.txt": "4",
    "src/five.sql": "5",
    "src/style.css": "a {}",
    "src/old.js": "module.exports = { six: 3 + 3 };",
    "src/locales/en.json": '"seven"',
    "lib/package.json": "{}",
    "lib/eight.ts": "export default 8;",
    "src/main.ts": main(
      `import { extra } from "old/extra";
      import two from "#two";
      import { three } from "./data.json";
      import four from "./four.txt";
      import five from "./five.sql" with { type: "text" };
      import "./style.css";
      import { six } from "./old.js";
      import eight from "../lib/eight.js";
      const language = "en";`,
      `values: [extra, two, three, four, five, six, (await import(\`./locales/\${language}.json\`)).default, eight],
      required: [require("dual").flavour, require("./two").default], paths: [__dirname, __filename, import.meta.resolve("./five.sql")]`,
    ),
  });
  expect(await report(user)).toEqual({
    values: [1, 2, 3, "4", "5", 6, "seven", 8],
    required: ["cjs", 2],
    paths: [user.path("src"), user.path("src/main.ts"), `file://${user.path("src/five.sql")}`],
  });
});

test("a CommonJS project may use top-level await and import.meta", async () => {
  const user = project({
    ...PACKAGES,
    "package.json": "{}",
    "src/one.ts": "export default await Promise.resolve(1);",
    "src/main.ts": main(
      'import { flavour } from "dual";\nimport one from "./one";\nconst __dirname = import.meta.dirname;',
      "flavour, one, dir: __dirname",
    ),
  });
  expect(await report(user)).toEqual({ flavour: "cjs", one: 1, dir: user.path("src") });
});

test("with module commonjs, import() and a called namespace work as they do after tsc", async () => {
  const user = project({
    ...PACKAGES,
    "node_modules/modern/package.json": '{ "type": "module", "exports": { "import": "./a.js" } }',
    "node_modules/modern/a.js": "export default await 3;",
    "package.json": "{}",
    "tsconfig.json": '{ "compilerOptions": { "module": "commonjs", "esModuleInterop": false } }',
    "src/one.ts": "export default 1;",
    "jobs/two.ts": "export default 2;",
    "src/main.ts": main(
      'import * as old from "old";\nconst job = require("path").resolve("jobs", "two.ts");',
      'old: old(), defaults: [await import("./one"), await import(job), await import("modern")].map((each) => each.default)',
    ),
  });
  expect(await report(user)).toEqual({ old: "the package's own file", defaults: [1, 2, 3] });
});
