// A project whose one script reports how its modules behave. `src/plain.ts` runs that script with no weaver-ts.

const PACKAGES = {
  "node_modules/reads-env/package.json":
    '{ "exports": { "types": "./a.d.ts", "import": "./a.mjs", "require": "./a.cjs" } }',
  "node_modules/reads-env/a.d.ts":
    "export const seen: string; export declare class Pool {} export interface Row {}",
  "node_modules/reads-env/a.mjs":
    'globalThis.order.push("package"); export const seen = "esm " + process.env.COLOUR; export class Pool {}',
  "node_modules/reads-env/a.cjs":
    'globalThis.order.push("package"); exports.seen = "cjs " + process.env.COLOUR; exports.Pool = class Pool {};',
  "node_modules/loader/package.json": '{ "type": "module", "exports": "./a.js" }',
  "node_modules/loader/a.d.ts": "export function load(file: string): Promise<any>;",
  "node_modules/loader/a.js":
    'import { pathToFileURL } from "node:url"; export const load = (file) => import(pathToFileURL(file));',
};

export function nodeChecks(type: "module" | "commonjs") {
  const dir = type === "module" ? "import.meta.dirname" : "__dirname";
  const beside = (name: string) =>
    type === "module" ? `new URL("./${name}", import.meta.url)` : `path.join(__dirname, "${name}")`;
  const compilerOptions = {
    ...{ module: "nodenext", target: "es2023", types: ["node"], strict: true, skipLibCheck: true },
    ...{ experimentalDecorators: true, emitDecoratorMetadata: true, useDefineForClassFields: false },
    ...{ allowJs: true, resolveJsonModule: true, rootDir: "src", outDir: "dist" },
  };
  return {
    ...PACKAGES,
    ".gitignore": "dist\n",
    "package.json": JSON.stringify({ type, imports: { "#kinds": "./dist/kinds.js" } }),
    "tsconfig.json": JSON.stringify({
      compilerOptions,
      include: ["src"],
      exclude: ["src/main.ts", "src/weaver.gen.ts"],
    }),
    "data/greeting.txt": "hello",
    "src/env.ts":
      'declare global { var order: string[] } globalThis.order = ["set-up"]; process.env.COLOUR = "green"; export {};',
    "src/kinds.ts":
      "export type Count = number; export class Address {} export const enum Size { Large = 3 }",
    "src/barrel.ts": 'export { Address, Count } from "./kinds.js"; export { Row, Pool } from "reads-env";',
    "src/ping.ts":
      'import { pong } from "./pong.js"; order.push("ping"); export function ping(): string { return "ping " + pong; }',
    "src/pong.ts":
      'import "./ping.js"; order.push("pong"); export let pong = "early"; export function later() { pong = "late"; }',
    "src/lazy.ts": 'order.push("lazy"); export const lazy = 1;',
    "src/legacy.cts":
      "export = { self: typeof module.exports, strict: (function (this: unknown) { return this === undefined; })() };",
    "src/modern.mts": "export default await Promise.resolve(typeof (globalThis as any).require);",
    "src/sloppy.cjs": 'module.exports = { kind: "plain JavaScript" };',
    "src/prices.json": '{ "mug": 12 }',
    "src/worker.ts":
      'import { parentPort } from "node:worker_threads"; import { Size } from "./kinds.js"; parentPort!.postMessage(Size.Large as number);',
    "src/child.ts": "const answer: number = 42; console.log(answer); export {};",
    "src/plugins/a.ts": 'export const name: string = "a";',
    "src/plugins/b.ts":
      'import { Address } from "../kinds.js"; export const name: string = "b"; export { Address };',
    "src/plugins/a.sql": "select 1",
    "src/plugins/c.js": type === "module" ? 'export const name = "c";' : 'exports.name = "c";',
    "src/models/user.ts": "export {};",
    "src/models/index.ts": `import { readdirSync } from "node:fs";
      import path from "node:path";
      export const models = readdirSync(${dir}).filter((name) => name !== path.basename(${dir.replace("dirname", "filename")}));`,
    "src/user.entity.ts": `import "reflect-metadata";
      import { Pool, Row } from "reads-env";
      import { Address, Count } from "./barrel.js";
      const Column = (): PropertyDecorator => () => {};
      export class User { @Column() home!: Address; @Column() visits!: Count; @Column() pool!: Pool; @Column() row!: Row; }`,
    "src/checks.ts": `import "./env.js";
      import { seen } from "reads-env";
      import { execFileSync, fork } from "node:child_process";
      import { once } from "node:events";
      import { readdirSync, readFileSync } from "node:fs";
      import path from "node:path";
      import { Worker } from "node:worker_threads";
      import * as barrel from "./barrel.js";
      import { Address } from "#kinds";
      import { models } from "./models/index.js";
      import legacy from "./legacy.cjs";
      import { ping } from "./ping.js";
      import { later } from "./pong.js";
      import prices from "./prices.json" ${type === "module" ? 'with { type: "json" }' : ""};
      import sloppy from "./sloppy.cjs";
      import { User } from "./user.entity.js";
      order.push("checks");
      const self = typeof this;
      const CHILD = "child.js";
      const orm = { entities: ["dist/plugins/*.js"] };
      const types = () => eval("[typeof require, typeof module, typeof exports, typeof __dirname, typeof __name, typeof __toESM]");

      export async function checks() {
        const { load } = await import("loader");
        const sent = () => { const double = (n: number) => n * 2; class Inner {} return [double(2), Inner.name]; };
        const plugins = readdirSync(path.join(${dir}, "plugins")).filter((name) => name.endsWith(".js"));
        const here = ${dir};
        const [workerName, pluginName] = ["worker", "b"];
        later();
        return {
          seen,
          lazy: (await import("./lazy.js")).lazy,
          order,
          self,
          variables: types(),
          globals: Object.keys(globalThis).filter((name) => /^_|weaver/i.test(name)),
          functionText: [String(sent), new Function("return " + sent)()()],
          liveBinding: ping(),
          barrel: Object.keys(barrel).sort(),
          formats: [legacy, sloppy, prices, (await import("./modern.mjs")).default],
          metadata: ["home", "visits", "pool", "row"].map((key) => Reflect.getMetadata("design:type", User.prototype, key).name),
          fields: Object.keys(new User()),
          data: readFileSync(path.join(${dir}, "../data/greeting.txt"), "utf8"),
          worker: await once(new Worker(${beside("worker.js")}), "message"),
          workerByComputedPath: await once(new Worker([here, workerName + ".js"].join("/")), "message"),
          forked: String(await once(fork([here, "child.js"].join("/"), { silent: true }).stdout!, "data")),
          spawned: String(execFileSync(process.execPath, [path.join(${dir}, CHILD)])),
          plugins: await Promise.all(plugins.map(async (file) => [file, (await load(path.join(${dir}, "plugins", file))).name])),
          oneCopy: [
            (await load([here, "plugins/b.js"].join("/"))).Address === Address,
            (await import(\`./plugins/\${pluginName}.js\`)).Address === Address,
          ],
          models,
          fromCodeToData: readFileSync(path.join(path.join(${dir}, "plugins"), "../../data/greeting.txt"), "utf8"),
          outDirGlob: readdirSync(path.dirname(orm.entities[0])).filter((name) => name.endsWith(".js")),
          outDirModule: (await load(path.resolve("dist/plugins/b.js"))).Address === Address,
          // @ts-ignore
          query: (await import("./modern.mjs?again")).default,
          missing: await import(\`./plugins/no-\${pluginName}.js\`).catch((error) => error.code),
        };
      }`,
    "src/plain.ts":
      'import { checks } from "./checks.js"; checks().then((report) => console.log("REPORT " + JSON.stringify(report) + " END"));',
    "src/main.ts": `import { checks } from "./checks.js";
      import { component } from "weaver-ts";
      export const Checks = component({ name: "t.Checks", async create() { console.log("REPORT " + JSON.stringify(await checks()) + " END"); } });`,
  };
}
