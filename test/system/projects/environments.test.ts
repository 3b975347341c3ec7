// `--env` and `--env-file` through the command line. test/targets/target-suite.ts has them on each target.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { CONFIG, project } from "../../support/project.js";

const MAIN = `import { component, settings } from "weaver-ts";
export const Store = component({
  name: "shop.Store",
  config: settings<{ url: string; size: number }>({ size: 1 }),
  create: ({ config }) => ({ describe: async (prefix: string) => \`\${prefix} \${config.url.length} \${config.size}\` }),
});
export const Mail = component({ name: "shop.Mail", config: settings<{ url: string }>(), create: () => ({}) });`;

const SECRET = "hunter2-hunter2";

function shop() {
  return project({
    "src/main.ts": MAIN,
    "weaver.toml": `${CONFIG}[shop.Store]\nurl = "\${SHOP_URL}"\n[shop.Mail]\nurl = "\${SHOP_URL}"\n`,
    "weaver.staging.toml": `[serviceweaver]
name = "staged"
colocate = [["shop.Store", "shop.Mail", "weaver-gateway"]]
replicas = { "shop.Store" = 1 }
[shop.Store]
size = "\${SHOP_SIZE:-7}"
[grpc]
expose = ["shop.Store"]
[kube]
grpc.insecure = true`,
    ".env": `SHOP_URL=${SECRET}`,
    "variables.txt": `SHOP_URL=${SECRET}`,
  });
}

function filesWith(dir: string, text: string) {
  return readdirSync(dir, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => path.join(entry.parentPath, entry.name))
    .filter((file) => readFileSync(file).includes(text));
}

test("an environment is deployed, called and stopped by its name, and its secrets are stored nowhere", async () => {
  const app = shop();
  const staging = (...args) => app.weaver(...args, "--env", "staging");
  for (const command of ["run", "deploy"]) {
    const { code, all } = await app.weaver(command);
    expect([code, all.match(/SHOP_URL, which is not set/g)?.length], all).toEqual([1, 1]);
    expect(all).toMatch(/\n\.env has SHOP_URL, but .* Add --env-file \.env\.\n$/);
  }
  const deployed = await staging("deploy", "--detach", "--env-file", "variables.txt");
  expect(deployed.all).toMatch(/staged is running .* "weaver stop --env staging"/);
  expect((await staging("call", "shop.Store.describe", '["is"]')).all).toBe(`"is ${SECRET.length} 7"\n`);
  expect((await app.weaver("stop")).all).toContain("app is not running");
  expect(filesWith(app.path(".home"), SECRET)).toEqual([]);
  expect((await staging("stop")).all).toBe("Stopped staged (multi).\n");

  const written = await staging("kube", "deploy", "--dry-run", "--out", "out", "--env-file", "variables.txt");
  expect(written).toMatchObject({ code: 0, stderr: expect.stringContaining("on this machine only") });
  expect(filesWith(app.path("out"), SECRET)).toEqual([]);
  expect(filesWith(app.path("out"), "SHOP_SIZE")).toEqual([]);
  const secrets = [...app.read("out/keys.yaml").matchAll(/\.toml: (\S+)/g)].map(([, data]) => atob(data));
  expect(secrets).toEqual([app.read("weaver.toml"), app.read("weaver.staging.toml")]);
});

test("one lock guards what only one environment exposes, whichever config is generated", async () => {
  const app = shop();
  app.write({ "deploy/copy.toml": CONFIG.replace("src/", "../src/") });
  expect(await app.weaver("generate", "deploy/copy.toml")).toMatchObject({ code: 0 });
  expect(existsSync(app.path("deploy/proto"))).toBe(false);
  for (const args of [[], ["--env", "staging"]])
    expect((await app.weaver("generate", "--check", ...args)).all).toBe(
      "The generated files are up to date.\n",
    );

  app.write({ "src/main.ts": MAIN.replace("prefix: string", "prefix: number") });
  expect(await app.weaver("generate")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("This would break programs that call the exposed methods"),
  });
});
