// Error classes of real packages, listed in `errors` and thrown in another process.
import { expect, test } from "vitest";
import { emptyProject, install, packInto } from "../../support/packed.js";
import { succeed } from "../../support/programs.js";
import { CONFIG } from "../../support/project.js";

const PACKAGES = [
  "zod@4",
  "zod3@npm:zod@3",
  "@nestjs/common@11",
  "@hapi/boom@10",
  "graphql@16",
  "hono@4",
  "yup@1",
  "axios@1",
];

const MAIN = `
import { Boom, notFound } from "@hapi/boom";
import { BadRequestException, HttpException, NotFoundException } from "@nestjs/common";
import { AxiosError } from "axios";
import { GraphQLError } from "graphql";
import { HTTPException } from "hono/http-exception";
import { component } from "weaver-ts";
import * as yup from "yup";
import { z, ZodError } from "zod";
import { z as z3, ZodError as Zod3Error } from "zod3";
import { z as early, ZodError as EarlyZod4Error } from "zod3/v4";

const user = z.object({ name: z.string(), age: z.bigint().min(18n).optional(), id: z.union([z.string(), z.number()]) });
const user3 = z3.object({ name: z3.string(), id: z3.union([z3.string(), z3.number()]) });
const fail = (error: unknown) => { throw error; };
const zodView = (e: ZodError) => [e instanceof ZodError, e instanceof Error, e.issues, e.flatten(), e.format(), e.isEmpty, z.prettifyError(e)];

/** For each case, what the callee does and what the caller reads from the error. */
const cases: Record<string, [() => unknown, (error: any) => unknown[]]> = {
  zod: [() => user.parse({}), zodView],
  zodWithBigint: [() => user.parse({ name: "", age: 1n, id: 1 }), zodView],
  zodAsCause: [() => fail(new Error("bad", { cause: user.safeParse({}).error })), (e) => zodView(e.cause)],
  zodConstructed: [() => fail(new ZodError([{ code: "custom", path: ["a"], message: "no" }])), (e) => [e instanceof ZodError, e.issues]],
  earlyZod4: [() => early.string().parse(1), (e) => [e instanceof EarlyZod4Error, e.issues, e.flatten(), e.isEmpty]],
  zod3: [() => user3.parse({}), (e) => [e instanceof Zod3Error, e instanceof ZodError, e.issues.length, e.errors.length, e.flatten(), e.format(), e.issues[1].unionErrors[0] instanceof Zod3Error]],
  nest: [() => fail(new NotFoundException("no user")), (e) => [e instanceof NotFoundException, e instanceof HttpException, e.getStatus(), e.getResponse()]],
  nestSubclass: [() => fail(new BadRequestException(["a", "b"], { cause: new RangeError("x") })), (e) => [e instanceof HttpException, e.getStatus(), e.getResponse(), e.cause instanceof RangeError]],
  boom: [() => fail(notFound("gone", { id: 1 })), (e) => [e instanceof Boom, e.output, e.data]],
  graphql: [() => fail(new GraphQLError("no", { path: ["a", 0], originalError: new TypeError("t") })), (e) => [e instanceof GraphQLError, e.toJSON(), e.originalError instanceof TypeError, Object.keys(e).includes("originalError")]],
  hono: [() => fail(new HTTPException(401, { message: "who" })), (e) => [e instanceof HTTPException, e.getResponse().status]],
  yup: [() => yup.object({ a: yup.number().required() }).validateSync({}, { abortEarly: false }), (e) => [e instanceof yup.ValidationError, e.errors, e.inner[0] instanceof yup.ValidationError, e.inner[0].path]],
  axios: [() => fail(new AxiosError("late", "ETIMEDOUT")), (e) => [e instanceof AxiosError, e.code, e.isAxiosError]],
  other: [() => fail(new TypeError("plain")), (e) => [e instanceof TypeError, e instanceof ZodError, e instanceof Boom]],
};

export const Back = component({
  name: "app.Back",
  errors: [ZodError, Zod3Error, HttpException, NotFoundException, Boom, GraphQLError, HTTPException, yup.ValidationError, AxiosError],
  create: () => ({ async run(name: string): Promise<void> { cases[name][0](); } }),
});

export const Web = component({
  name: "app.Web",
  refs: { back: Back },
  listeners: ["web"],
  create({ refs, listeners }) {
    listeners.web.serve(async (_, response) => {
      const views: Record<string, unknown[]> = {};
      for (const [name, [, view]] of Object.entries(cases))
        views[name] = await refs.back.run(name).then(() => [], (error) => [...view(error), error.name, error.message]);
      response.end(JSON.stringify(views, (_, value) => (typeof value === "bigint" ? value + "n" : value)));
    });
  },
});`;

const CLIENT = `
import { connect } from "weaver-ts";
import { app, Back, BackError1 } from "./src/weaver.client.ts";
const client = connect(app, process.argv[2]);
const error = await client.get(Back).run("zod").catch((error) => error);
console.log(JSON.stringify([error instanceof BackError1, error.name, error.issues]));
await client.close();`;

test("a package's listed error is the same in another process as in the callee's", async () => {
  const app = emptyProject();
  await install(app, await packInto(app));
  const options = { cwd: app.dir, env: app.env };
  await succeed("npm", ["install", ...PACKAGES], options);
  app.write({
    "src/main.ts": MAIN,
    "client.ts": CLIENT,
    "weaver.toml": `${CONFIG}replicas = { "app.Back" = 1, "app.Web" = 1 }
      [listeners]\nweb = { address = "localhost:0" }
      [grpc]\naddress = "localhost:0"\nexpose = ["app.Back"]`,
  });
  const views = async (command: string) => {
    const { status } = await app.foreground(command);
    return { status, seen: await (await fetch(`http://${status.listeners.web}`)).json() };
  };
  const colocated = await views("run");
  await app.stopAll();
  const { seen, status } = await views("deploy");
  expect(seen).toEqual(colocated.seen);
  expect(Object.keys(seen).filter((name) => seen[name][0] !== true)).toEqual([]);
  expect(seen.zod[2].map(({ path }) => path)).toEqual([["name"], ["id"]]);

  const bin = (name: string) => app.path(`node_modules/.bin/${name}`);
  const flags = ["--bundle", "--packages=external", "--format=esm", "--outfile=client.mjs"];
  await succeed(bin("esbuild"), ["client.ts", ...flags], options);
  const outside = JSON.parse(await succeed(process.execPath, ["client.mjs", status.grpc], options));
  expect(outside).toEqual([true, "ZodError", seen.zod[2]]);
  // A generic class, such as zod 3's, must also pass the type checker.
  const checks = ["--noEmit", "--strict", "--skipLibCheck", "--module", "nodenext", "--types", "node"];
  await succeed(bin("tsc"), [...checks, "src/main.ts", "src/weaver.client.ts"], options);
});
