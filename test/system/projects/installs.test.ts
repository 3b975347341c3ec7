// The packed package, as package managers install it, on its way to a remote target.
import { expect, test } from "vitest";
import { emptyProject, packInto } from "../../support/packed.js";
import { succeed } from "../../support/programs.js";
import { CLI, CONFIG, launch } from "../../support/project.js";

const DRY_RUN = ["deploy", "--target", "kube", "--dry-run", "--out", "out"];
const MAIN = `
import { component } from "weaver-ts";
export const Store = component({ name: "a.Store", create: () => ({ get: async (): Promise<number> => 1 }) });
export const Web = component({ name: "a.Web", refs: { store: Store }, create: () => ({}) });`;

async function newApp(manifest = {}) {
  const app = emptyProject();
  const dependencies = { "weaver-ts": `file:${await packInto(app)}`, ...manifest.dependencies };
  app.write({
    "package.json": JSON.stringify({ name: "app", type: "module", ...manifest, dependencies }),
    "weaver.toml": CONFIG,
    "src/main.ts": MAIN,
  });
  app.cli = app.path("node_modules/weaver-ts/dist/cli/main.js");
  return { app, options: { cwd: app.dir, env: app.env } };
}

test("npm install --legacy-peer-deps leaves no package missing", async () => {
  const { app, options } = await newApp();
  await succeed("npm", ["install", "--legacy-peer-deps"], options);
  // It fails for a missing peer.
  await succeed("npm", ["ls", "--all"], options);
  expect(await app.weaver(...DRY_RUN)).toMatchObject({ code: 0 });
});

test("sharp, installed by pnpm for several platforms, can be deployed to one of them", async () => {
  const supportedArchitectures = { os: ["current", "linux", "darwin"], cpu: ["x64"] };
  const { app, options } = await newApp({
    dependencies: { sharp: "0.35" },
    pnpm: { supportedArchitectures },
  });
  await succeed("npx", ["--yes", "pnpm@10.34.10", "install", "--prefer-offline"], options);
  expect(await app.weaver(...DRY_RUN)).toMatchObject({ code: 0 });
});

test("under Yarn Plug'n'Play, each refusal has a remedy that works", async () => {
  const { app, options } = await newApp();
  const registry = (await succeed("npm", ["config", "get", "registry"], options)).trim();
  Object.assign(app.env, {
    YARN_NPM_REGISTRY_SERVER: registry,
    YARN_ENABLE_TELEMETRY: "0",
    YARN_ENABLE_IMMUTABLE_INSTALLS: "false",
  });
  app.write({ "yarn.lock": "" });
  const yarn = (...args: string[]) =>
    launch("npx", ["--yes", "--package", "@yarnpkg/cli-dist@4", "yarn", ...args], options).done;
  expect(await yarn("install")).toMatchObject({ code: 0 });

  const withoutYarn = await launch(process.execPath, [CLI, "generate"], options).done;
  expect(withoutYarn).toMatchObject({ code: 1, stderr: expect.stringContaining('as "yarn weaver …"') });
  expect(await yarn("weaver", "deploy", "--detach")).toMatchObject({ code: 0 });
  expect(await yarn("weaver", "call", "a.Store.get")).toMatchObject({ code: 0, stdout: "1\n" });
  await yarn("weaver", "stop");
  const remote = await yarn("weaver", ...DRY_RUN);
  expect(remote).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(
      /Plug'n'Play.*"yarn config set nodeLinker node-modules" and then "yarn install"/,
    ),
  });

  app.write({ "weaver.toml": `${CONFIG}mtls = true` });
  expect((await yarn("weaver", "deploy")).stderr).toMatch(/Plug'n'Play, but mtls needs .* Run "yarn config/);

  await yarn("config", "set", "nodeLinker", "node-modules");
  await yarn("install");
  expect(await app.weaver(...DRY_RUN)).toMatchObject({ code: 0 });
});
