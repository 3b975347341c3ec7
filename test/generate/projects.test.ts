// The kinds of project that the generator meets, and what it writes for other programs.
import { mkdirSync, symlinkSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { StatusError } from "weaver-ts";
import { exposedComponents } from "#src/config/grpc-config.js";
import { Program } from "#src/runtime/program.js";
import { reflectedFiles } from "#src/schema/descriptors.js";
import { buf, generateIn, methodsOf, refusal } from "../support/generated.js";
import { Project, project, REPO } from "../support/project.js";

const declare = (name: string, api = "{}") =>
  `import { component } from "weaver-ts";
   export const ${name} = component({ name: "shop.${name}", create: () => (${api}) });`;

function importsOf(text: string) {
  return [...text.matchAll(/^import (type )?\* as \w+ from "(.*)";$/gm)].map(
    ([, type = "", from]) => type + from,
  );
}

const names = ({ outline }) => outline.map(({ name }) => name);

test.each([
  ["ESM", '{ "type": "module" }', "./cart.js", "./cart.js"],
  ["CommonJS", "{}", "./cart", "./cart"],
  ["CommonJS with extensions", "{}", "./cart.js", "./cart.js"],
  ["type stripping", '{ "type": "module" }', "./cart.ts", "./cart.ts"],
  ["ESM with paths", '{ "type": "module" }', "@/cart", "./cart.js"],
])("in a project for %s, weaver.gen.ts imports as its tools expect", (_, manifest, written, expected) => {
  const app = project({
    "package.json": manifest,
    "tsconfig.json":
      '{ /* comment */ "compilerOptions": { "baseUrl": ".", "paths": { "@/*": ["src/*"] }, "fromTheFuture": 1 } }',
    "src/main.ts": `import "${written}";`,
    "src/cart.ts": declare("Cart"),
  });
  generateIn(app);
  expect(importsOf(app.read("src/weaver.gen.ts"))).toEqual([expected]);
});

test("an unchecked file, such as Prisma's client, does not decide how weaver.gen.ts imports", () => {
  const app = project({
    "src/main.ts": 'import "./client.js";',
    "src/client.ts": '// @ts-nocheck\nimport "./cart.ts";',
    "src/cart.ts": declare("Cart"),
  });
  generateIn(app);
  expect(importsOf(app.read("src/weaver.gen.ts"))).toEqual(["./cart.js"]);
});

test("a loose tsconfig.json does not erase null from the types", () => {
  const app = project({
    "tsconfig.json":
      '{ "compilerOptions": { "strict": false, "target": "es5", "lib": ["es5"], "moduleResolution": "node" } }',
    "src/main.ts": declare("Cart", "{ f: async (note: string | null, ids: Set<bigint>) => {} }"),
  });
  generateIn(app);
  expect(app.read("proto/shop/v1/shop.proto")).toContain(
    "optional string note = 1;\n  repeated int64 ids = 2;",
  );
});

test("components are found through re-exports, default exports, factories and dynamic imports", () => {
  const app = project({
    "src/main.ts": `import { component } from "weaver-ts";
      import type { Unused } from "./unused.js";
      import { app } from "./weaver.gen.js";
      export * from "./a.js";
      export { A as Alias } from "./a.js";
      const make = <const N extends string>(name: N) => component({ name, create: () => ({}) });
      export const Made = make("shop.Made");
      export default component({ name: "shop.Default", create() {} });
      await import("./b.js");`,
    "src/a.ts": declare("A"),
    "src/b.ts": declare("B"),
    "src/unused.ts": declare("Unused"),
  });
  expect(names(generateIn(app))).toEqual(["shop.A", "shop.B", "shop.Default", "shop.Made"]);
});

test("a component from another package of a workspace is imported by that package's name", async () => {
  const app = project({
    "src/main.ts": 'import "@shop/cart";',
    "packages/cart/package.json": '{ "name": "@shop/cart", "type": "module", "exports": "./src/index.ts" }',
    "packages/cart/src/index.ts": 'export { Cart as ShopCart } from "./cart.js";',
    "packages/cart/src/cart.ts": `interface Item { sku: string }\n${declare("Cart", "{ add: async (item: Item) => {} }")}`,
  });
  mkdirSync(app.path("node_modules/@shop"));
  symlinkSync(app.path("packages/cart"), app.path("node_modules/@shop/cart"));
  generateIn(app);
  expect(importsOf(app.read("src/weaver.gen.ts"))).toEqual(["@shop/cart"]);
  expect(Object.keys(methodsOf((await import(app.path("src/weaver.gen.ts"))).app))).toEqual([
    "shop.Cart.add",
  ]);
});

test("a type error in a declaration does not cost the component its methods", () => {
  const app = project({
    "src/main.ts": `import { component } from "weaver-ts";
      export const Cart = component({
        name: "shop.Cart",
        create: ({ log }) => ({ add: async (user?: string) => log.level }),
        methods: { add: { routeBy: (user) => user } },
      });`,
  });
  expect(generateIn(app).outline).toEqual([{ name: "shop.Cart", methods: [{ name: "add" }] }]);
});

test("a union keeps the name of its alias, also where the checker forgets it", () => {
  const app = project({
    "src/main.ts": `const ROLES = { admin: "admin", guest: "guest" } as const;
      type Role = (typeof ROLES)[keyof typeof ROLES];
      type Schema = { output: { kind: "a" } | { kind: "b" } };
      type Infer<T extends { output: unknown }> = T["output"];
      type Event = Infer<Schema>;
      ${declare("Log", "{ add: async (all: Event[], role?: Role | null): Promise<Event> => all[0] }")}`,
  });
  generateIn(app);
  for (const field of ["repeated Event all", "Role enum_value", "Event result"])
    expect(app.read("proto/shop/v1/shop.proto")).toContain(field);
});

test("a long chain of refs does not overflow the checker's stack", () => {
  const links = Array.from({ length: 300 }, (_, n) => {
    return `const C${n} = component({ name: "shop.C${n}", refs: { next: C${n + 1} }, create: ({ refs }) => ({ f: async () => refs.next.f() }) });`;
  });
  // The head of the chain is exported first, so it is the first that the generator meets.
  const exported = `export { ${links.map((_, n) => `C${n}`).join(", ")} };`;
  const app = project({
    "src/main.ts": [exported, declare("C300", "{ f: async () => 1n }"), ...links.toReversed()].join("\n"),
  });
  generateIn(app);
  expect(app.read("proto/shop/v1/shop.proto").match(/int64 result/g)).toHaveLength(301);
});

test("users' comments stay comments", () => {
  const comment = "/** a \\u2028 b\u2028message X {}\r */";
  const app = project({ "src/main.ts": declare("Cart", `{\n${comment}\nasync f() {} }`) });
  generateIn(app);
  expect(app.read("proto/shop/v1/shop.proto")).toMatch(/^ {2}\/\/ *message X \{\}$/m);
});

test("weaver.client.ts has what is exposed, with typed errors, and loads none of the server's code", async () => {
  const app = project({
    "src/main.ts": `import { component, StatusError } from "weaver-ts";
      throw new Error("the server's code was loaded");
      class Declined extends StatusError { at = new Date() }
      class Expired extends Declined { month = 1 }
      interface Secret { key: string }
      export const Bank = component({
        name: "bank.Bank",
        errors: [Expired, Declined],
        create: () => ({ pay: async (cents: number) => true, audit: async (secret: Secret) => {} }),
      });
      export const Vault = component({ name: "bank.Vault", create: () => ({ open: async () => {} }) });
      export * as client from "./weaver.client.js";`,
  });
  const job = { expose: ["bank.Bank.pay"] };
  generateIn(app, job);
  expect(generateIn(app, job).changed).toEqual([]);
  expect(app.read("src/weaver.client.ts")).not.toMatch(/Secret|audit|Vault/);
  const client = await import(app.path("src/weaver.client.ts"));
  expect(Object.keys(client).sort()).toEqual(["Bank", "Declined", "Expired", "app"]);
  expect(Object.keys(methodsOf(client.app))).toEqual(["bank.Bank.pay"]);

  const { errors } = Program.of(client.app);
  const typed = errors.listed[0].fields.encode({ at: new Date(5), month: 2 });
  const error = errors.build({ type: "bank.v1.Expired", name: "Expired", message: "no", typed });
  for (const type of [client.Expired, client.Declined, StatusError]) expect(error).toBeInstanceOf(type);
  expect(error).toMatchObject({ at: new Date(5), month: 2 });
});

describe("a result arrives whole", () => {
  const priced = { sku: "a", cents: 5 };
  const RESULTS: Record<string, [type: string, value: unknown]> = {
    "an array that an intersection narrows": [
      "Promise<{ lines: Line[] } & { lines: Priced[] }>",
      { lines: [priced] },
    ],
    "an array whose elements are of two types at once": ["Promise<Line[] & { cents: number }[]>", [priced]],
    "a Set that an intersection narrows": ["Promise<Set<Line> & Set<Priced>>", new Set([priced])],
    "a Map that an intersection narrows": [
      "Promise<Map<string, Line> & Map<string, Priced>>",
      new Map([["k", priced]]),
    ],
    "the last of a union of streams": [
      "AsyncIterable<{ kind: 'a' }> | AsyncIterable<{ kind: 'b'; n: number }>",
      { kind: "b", n: 1 },
    ],
    "a member of a union that rules a property out with never": [
      "Promise<{ email: string; phone: never } | { email: never; phone: string }>",
      { phone: "1" },
    ],
    "the user's own type named Function": ["Promise<Function>", { arguments: "{}" }],
    "a class with a property whose name starts with #": ["Promise<Xml>", { "#text": "a" }],
    "an error class that an earlier component lists": [
      "Promise<Declined>",
      { name: "n", message: "no", code: 1 },
    ],
  };
  const app = new Project({
    "src/main.ts": `import { component } from "weaver-ts";
      interface Line { sku: string }
      interface Priced extends Line { cents: number }
      interface Function { arguments: string }
      class Xml { "#text" = "" }
      class Declined extends Error { code = 1 }
      interface Api { ${Object.entries(RESULTS)
        .map(([name, [type]]) => `"${name}"(): ${type};`)
        .join("\n")} }
      export const Bank = component({ name: "shop.Bank", errors: [Declined], create() {} });
      export const Cart = component({ name: "shop.Cart", create: () => ({}) as Api });`,
  });
  let methods: ReturnType<typeof methodsOf>;
  beforeAll(async () => {
    generateIn(app);
    methods = methodsOf((await import(app.path("src/weaver.gen.ts"))).app);
  });
  afterAll(() => app.remove());

  test.each(Object.entries(RESULTS))("if it is %s", (name, [, value]) => {
    const { response } = methods[`shop.Cart.${name}`];
    expect(response.decode(response.encode(value))).toStrictEqual(value);
  });
});

describe("code from protobuf-es", () => {
  const MAIL = `syntax = "proto3";
    package shop.v1;
    import "google/protobuf/struct.proto";
    import "optional/v1/note.proto";
    import "google/protobuf/wrappers.proto";
    message Letter {
      string to = 1;
      map<string, Part> parts = 2;
      google.protobuf.Struct extra = 3;
      google.protobuf.BytesValue stamp = 4;
      google.protobuf.BoolValue urgent = 5;
      .optional.v1.Note note = 6;
      message Part { bytes data = 1; }
    }
    service MailService {
      rpc Send(Letter) returns (Letter);
      rpc SendMany(stream Letter) returns (stream Letter);
    }
    service PrintService { rpc Print(Letter) returns (Letter); }`;

  test("gives services to implement and messages to pass, and externals are left to the runtime", async () => {
    const plugin = {
      local: [process.execPath, `${REPO}/node_modules/@bufbuild/protoc-gen-es/bin/protoc-gen-es`],
      out: "src/gen",
      opt: "target=js+dts",
    };
    const app = project(
      {
        "theirs/shop/v1/mail.proto": MAIL,
        // A package's name may start with a keyword.
        "theirs/optional/v1/note.proto": 'syntax = "proto3"; package optional.v1; message Note {}',
        "src/main.ts": `import { component, external, settings } from "weaver-ts";
          import { type Letter as Theirs, MailService, PrintService } from "./gen/shop/v1/mail_pb.js";
          interface Letter { draft: Theirs }
          export const Printer = external(PrintService);
          export const Mail = component({ service: MailService, config: settings<{ host: string }>(), create: () => ({}) });
          export const Desk = component({
            name: "shop.Desk",
            refs: { mail: Mail, printer: Printer },
            create: () => ({ save: async (letter: Letter) => {} }),
          });`,
      },
      ["@bufbuild/protobuf"],
    );
    const template = JSON.stringify({ version: "v2", plugins: [plugin] });
    expect(buf(app.dir, "generate", "theirs", "--template", template)).toEqual({ code: 0, output: "" });
    const { outline } = generateIn(app, { expose: ["shop.v1.MailService.send"] });
    expect(outline).toEqual([
      { name: "shop.Desk", methods: [{ name: "save" }] },
      { name: "shop.v1.MailService", methods: [{ name: "send" }, { name: "sendMany" }] },
    ]);
    // Their Letter keeps its name in the package, and its file is rebuilt beside ours.
    expect(app.read("proto/shop/v1/shop.proto")).toContain("message MainLetter {\n  Letter draft = 1;");
    expect(buf(app.path("proto"), "build")).toEqual({ code: 0, output: "" });
    expect(importsOf(app.read("src/weaver.client.ts"))).toEqual([
      "./gen/shop/v1/mail_pb.js",
      "type ./main.js",
    ]);

    const generated = (await import(app.path("src/weaver.gen.ts"))).app;
    const { path, request, response } = methodsOf(generated)["shop.v1.MailService.send"];
    expect(path).toBe("/shop.v1.MailService/Send");
    expect(request.encode([{ to: "a" }]).toString("hex")).toBe("0a0161");
    expect(response.decode(Buffer.from("0a0161", "hex"))).toEqual({
      $typeName: "shop.v1.Letter",
      to: "a",
      parts: {},
    });
    const letter = {
      parts: { a: { data: new Uint8Array(1) } },
      extra: { a: [null] },
      stamp: new Uint8Array(1),
      urgent: false,
    };
    expect(response.decode(response.encode(letter))).toMatchObject(letter);
    expect(refusal(() => request.encode([{ to: "\ud800" }]))).toMatch(/^request.to has a lone surrogate/);

    const { components, types } = generated["~definition"];
    const exposed = exposedComponents(components, ["shop.v1.MailService.send"]);
    const services = reflectedFiles({ components: exposed, types }).flatMap((file) => file.service);
    expect(services).toMatchObject([{ name: "MailService", method: [{ name: "Send" }] }]);
  });
});
