// What the generator and `weaver dev` warn of, as the user sees it.
import { expect, test } from "vitest";
import { generateIn } from "../../support/generated.js";
import { CONFIG, project } from "../../support/project.js";

const IMPORT = 'import { component } from "weaver-ts";';
const STORE = 'export const Store = component({ name: "shop.Store", create: () => ({ async get() {} }) });';

/** The warnings for a main.ts, each cut to its line and its first clause. */
function warningsFor(...lines: string[]) {
  const { warnings } = generateIn(project({ "src/main.ts": [IMPORT, ...lines].join("\n") }));
  return warnings.map((text) => /^src\/main.ts:(\d+):\d+: (.*?), /.exec(text).slice(1).join(" "));
}

test("a framework's hook gets a warning if it becomes an RPC, and the fix in the warning ends it", () => {
  const source = (returnType: string) => `${IMPORT}
    declare const postConstruct: any;
    interface OnGatewayConnection {}
    class Users implements OnGatewayConnection {
      async onModuleInit() {}
      onModuleDestroy() {}
      async handleConnection() {}
      @postConstruct() async load() {}
      async onOrderPlaced() {}
      async afterInit() {}
    }
    export const U = component({ name: "shop.Users", create: ()${returnType} => new Users() });`;
  const app = project({ "src/main.ts": source("") });
  const { warnings, notes } = generateIn(app);
  expect(notes).toEqual([]);
  expect(warnings).toEqual([
    expect.stringMatching(
      /^src\/main.ts:5:7: shop.Users.onModuleInit is a lifecycle hook of NestJS, but it has become an RPC/,
    ),
    expect.stringMatching(/^src\/main.ts:7:7: shop.Users.handleConnection is a lifecycle hook/),
    expect.stringMatching(/^src\/main.ts:8:7: shop.Users.load is a @postConstruct hook/),
  ]);
  app.write({ "src/main.ts": source(`: ${/Omit<.*>/.exec(warnings[0])}`) });
  const methods = [{ name: "onOrderPlaced" }, { name: "afterInit" }];
  expect(generateIn(app)).toMatchObject({ warnings: [], outline: [{ methods }] });
});

test("a parameter with no type gets a warning, and one whose type is inferred or written does not", () => {
  const warnings = warningsFor(
    'export const A = component({ name: "shop.A", create: () => ({',
    "  async plain(id, fine: any, size = 1) {},",
    "  rest: async (...ids) => {},",
    "  async destructured({ id }, { page } = { page: 1 }, [first] = [1]) {},",
    "  notInApi(x) {},",
    "}) });",
    "interface Api { get(id: string): Promise<void> }",
    'export const B = component({ name: "shop.B", create: (): Api => ({ async get(id) {} }) });',
    'export const C = component({ name: "shop.C", create: () => ({ async get(id) {} }) satisfies Api });',
  );
  expect(warnings).toEqual([
    "3 shop.A.plain: parameter id has no type",
    "4 shop.A.rest: parameter ids has no type",
    "5 shop.A.destructured: parameter { id } has no type",
  ]);
});

test("a ref that is used but not declared gets one warning, however it is reached", () => {
  const warnings = warningsFor(
    STORE,
    "const shared = { store: Store };",
    'export const A = component({ name: "shop.A", refs: { ...shared }, create({ refs }) {',
    '  refs.store.get(); refs.a.get(); refs.a.get(); refs["b"];',
    "  const { c, store } = refs;",
    "  [{ d: 1 }].map((refs) => refs.d); ({ refs: { e: 1 } }).refs.e;",
    "} });",
    'export const B = component({ name: "shop.B", create: ({ refs: { f } }) => {} });',
    'export const C = component({ name: "shop.C", refs: shared, create({ refs: all }) { all.g; all.store; } });',
    'export const D = component({ name: "shop.D", create(given) { const { refs } = given; refs.h; given.refs.i; } });',
  );
  expect(warnings.map((text) => text.replace(" is used but not declared", "")).sort()).toEqual(
    [
      "5 shop.A: refs.a",
      "5 shop.A: refs.b",
      "6 shop.A: refs.c",
      "9 shop.B: refs.f",
      "10 shop.C: refs.g",
      "11 shop.D: refs.h",
      "11 shop.D: refs.i",
    ].sort(),
  );
});

test("an edit inside a function body adds a warning, moves it and removes it", () => {
  const app = project();
  const save = (body: string) => {
    const web = `export const Web = component({ name: "shop.Web", refs: { store: Store }, create({ refs }): void {${body}} });`;
    app.write({ "src/main.ts": `${IMPORT}\n${STORE}\n${web}` });
    return generateIn(app, { force: false }).warnings;
  };
  expect(save("refs.store.get();")).toEqual([]);
  expect(save("refs.stor.get();")).toEqual([
    expect.stringMatching(/^src\/main.ts:3:.* Did you mean "store"\?$/),
  ]);
  expect(save("\nrefs.stor.get();")).toEqual([expect.stringMatching(/^src\/main.ts:4:6: /)]);
  expect(save("")).toEqual([]);
});

test("an entry of errors that is not a class is refused at its line, and a type error loses no entry", () => {
  const declaring = (keys: string) =>
    project({
      "src/main.ts": `${IMPORT}\nexport const A = component({ name: "shop.A", create() {}, ${keys} });`,
    });
  expect(() => generateIn(declaring("errors: [new Error()]"))).toThrow(
    /^src\/main.ts:2:\d+: shop.A has new Error\(\) in its errors, which is not a class/,
  );
  const app = declaring("errors: [RangeError], intercept: 5");
  generateIn(app);
  expect(app.read("src/weaver.gen.ts")).toContain('errors: ["shop.v1.RangeError"]');
});

const SHOP = `${IMPORT}
class SoldOut extends Error {}
export const Store = component({ name: "shop.Store", create: () => ({
  async sort(skus: string[]): Promise<void> { skus.sort(); },
  async buy(sku): Promise<void> { throw new SoldOut(); },
}) });
export const Web = component({ name: "shop.Web", refs: { store: Store }, listeners: ["web"], create({ refs, listeners }) {
  listeners.web.serve(async (_, response) => {
    const skus = ["b", "a"];
    await refs.store.sort(skus);
    response.end(skus + " " + await refs.store.buy("a").catch((error) => error instanceof SoldOut));
  });
} });`;

test("every command shows the generator's warnings, and only dev checks calls", async () => {
  const config = `${CONFIG}replicas = { "shop.Store" = 1, "shop.Web" = 1 }\n[listeners]\nweb = { address = "localhost:0" }`;
  const app = project({ "src/main.ts": SHOP, "weaver.toml": config });
  const warning = /^warning: src\/main.ts:5:13: shop.Store.buy: parameter sku has no type/gm;
  expect((await app.weaver("generate")).stderr.match(warning)).toHaveLength(1);
  const use = async (command: string) => {
    const { status, done } = await app.foreground(command);
    const get = async () => (await fetch(`http://${status.listeners.web}`)).text();
    const [answer] = [await get(), await get()];
    await app.weaver("stop");
    const { all } = await done;
    expect(all.match(warning)).toHaveLength(1);
    return [answer, all.match(/shop.Store.\w+, called by shop.Web: [^,.]*/g)];
  };
  expect(await use("run")).toEqual(["a,b true", null]);
  expect(await use("deploy")).toEqual(["b,a false", null]);
  expect(await use("dev")).toEqual([
    "a,b true",
    [
      "shop.Store.sort, called by shop.Web: the method changed skus[0]",
      "shop.Store.buy, called by shop.Web: it threw SoldOut",
    ],
  ]);
});

test("a create that does not return gets a hint long before start_timeout", async () => {
  const create = "async (): Promise<{}> => new Proxy({}, { get: () => async () => {} })";
  const app = project({
    "src/main.ts": `${IMPORT}\nexport const A = component({ name: "shop.A", create: ${create} });`,
  });
  const { output } = app.start("run");
  await expect
    .poll(output, { timeout: 55_000 })
    .toMatch(/shop.A.*create has not returned after 5s, and fails at 60s .*key === "then"/);
});
