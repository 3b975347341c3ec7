import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
} from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { readProject } from "#src/config/project.js";
import { checkAddons, readAddon } from "#src/release/artifact/addons.js";
import { writeArtifact } from "#src/release/artifact/artifact.js";
import { assetsOf } from "#src/release/artifact/assets.js";
import { Packages } from "#src/release/artifact/packages.js";
import { TARGETS } from "#src/targets/table.js";
import { succeed } from "../support/programs.js";
import { CONFIG, Project, project, REPO } from "../support/project.js";

const KEY = `-----BEGIN PRIVATE KEY-----\n${"A".repeat(64)}\n-----END PRIVATE KEY-----\n`;

function packageFiles(dir: string, manifest: object, code: string) {
  return { [`${dir}/package.json`]: JSON.stringify(manifest), [`${dir}/index.js`]: code };
}

function elf(machine: number, rest = "") {
  const header = Buffer.alloc(24);
  header.write("7f454c46", "hex");
  header.writeUInt16LE(machine, 18);
  return Buffer.concat([header, Buffer.from(rest)]);
}

/** A workspace, with its packages as pnpm lays them out. */
function workspace() {
  const store = (name: string, folder = name) => `node_modules/.pnpm/${folder}/node_modules/${name}`;
  const made = new Project({
    "apps/my shop/shop.conf": CONFIG,
    "apps/my shop/package.json": JSON.stringify({
      type: "module",
      dependencies: { "by-name": "1", leaf: "2", shared: "workspace:*", typescript: "6" },
      optionalDependencies: { "for-another-system": "1" },
      devDependencies: { linter: "1" },
    }),
    "apps/my shop/public/Dockerfile.node": "FROM node:22-slim\nCOPY . .\n",
    "apps/my shop/public/página #1.html": "<p>hello</p>",
    "apps/my shop/src/weaver.gen.ts": "export const app = {};",
    "apps/my shop/src/main.ts": `
      import { readFileSync } from "node:fs";
      import leaf from "leaf";
      import { greeting } from "shared";
      import { context } from "weaver-ts";
      const byName = (await import(["by", "name"].join("-"))).default;
      const page = readFileSync(import.meta.dirname + "/../public/página #1.html", "utf8");
      console.log(JSON.stringify({ leaf, byName, greeting, page, context: typeof context }));`,
    "apps/my shop/src/lint.ts": 'import "linter";',
    "libs/shared/package.json": '{ "name": "shared", "type": "module", "main": "index.ts" }',
    "libs/shared/greeting.txt": "hi",
    "libs/shared/index.ts": `import { readFileSync } from "node:fs";
      export const greeting: string = readFileSync(new URL("greeting.txt", import.meta.url), "utf8");`,
    ...packageFiles(
      store("by-name"),
      {
        dependencies: { leaf: "1" },
        peerDependencies: { linter: "1" },
        peerDependenciesMeta: { linter: { optional: true } },
      },
      'module.exports = "uses " + require("leaf");',
    ),
    [`${store("by-name")}/build/addon.node`]: elf(62),
    ...packageFiles(store("leaf", "leaf@1"), {}, 'module.exports = "leaf 1";'),
    ...packageFiles(store("leaf", "leaf@2"), {}, 'module.exports = "leaf 2";'),
    ...packageFiles(store("linter"), {}, ""),
    ...packageFiles(store("typescript"), {}, ""),
  });
  const links = {
    "apps/my shop/node_modules/by-name": store("by-name"),
    "apps/my shop/node_modules/leaf": store("leaf", "leaf@2"),
    "apps/my shop/node_modules/shared": "libs/shared",
    "apps/my shop/node_modules/linter": store("linter"),
    "apps/my shop/node_modules/typescript": store("typescript"),
    [store("leaf", "by-name")]: store("leaf", "leaf@1"),
    [store("linter", "by-name")]: store("linter"),
  };
  for (const [link, target] of Object.entries(links)) {
    mkdirSync(path.dirname(made.path(link)), { recursive: true });
    symlinkSync(made.path(target), made.path(link));
  }
  return made;
}

describe("the artifact of a workspace", () => {
  const out = mkdtempSync(path.join(tmpdir(), "weaver-test-"));
  const artifacts = [];
  beforeAll(async () => {
    for (const [index, files] of [{}, {}, { "apps/my shop/public/new.txt": "" }].entries()) {
      const app = workspace();
      app.write(files);
      const project = readProject(app.path("apps/my shop/shop.conf"), TARGETS);
      artifacts.push(await writeArtifact({ project, outline: [] }, path.join(out, String(index)), () => {}));
      await app.remove();
    }
  });
  afterAll(() => rmSync(out, { recursive: true, force: true }));

  test("runs when it has been moved and the project is gone, and each package gets the version that it had", async () => {
    const moved = path.join(out, "moved é");
    renameSync(artifacts[0].dir, moved);
    expect(JSON.parse(await succeed(process.execPath, [path.join(moved, "code/app.mjs")]))).toEqual({
      leaf: "leaf 2",
      byName: "uses leaf 1",
      greeting: "hi",
      page: "<p>hello</p>",
      context: "function",
    });
  });

  test("has no compiler, no buf, no dev dependency and no path of this machine", () => {
    const { dir } = artifacts[1];
    const files = readdirSync(dir, { recursive: true, encoding: "utf8" });
    expect(
      files.filter((file) =>
        /node_modules\/(typescript|esbuild|linter|vitest|@types|@bufbuild\/buf)$|\.d\.ts$/.test(file),
      ),
    ).toEqual([]);
    expect(existsSync(path.join(dir, "node_modules/@grpc/grpc-js"))).toBe(true);
    for (const name of files.filter((file) => /^code\/.*(js|map)$/.test(file)))
      expect(name + readFileSync(path.join(dir, name), "utf8")).not.toContain("weaver-test-");
  });

  test("does not have the config, whatever the config's file name", () => {
    expect(readdirSync(path.join(artifacts[1].dir, "app")).sort()).toEqual(["package.json", "public", "src"]);
  });

  test("has the same hash in another checkout, and a new hash when a file changes", () => {
    const [first, same, changed] = artifacts;
    expect(same.hash).toBe(first.hash);
    expect(changed.hash).not.toBe(first.hash);
    expect(changed.packagesHash).toBe(first.packagesHash);
  });

  test("has the native add-ons, and knows what they were built for", () => {
    expect(readFileSync(path.join(artifacts[1].dir, "node_modules/by-name/build/addon.node"))).toEqual(
      elf(62),
    );
    expect(artifacts[1].addons).toEqual([
      { owner: "by-name", platform: "linux", arch: "x64", abi: undefined },
    ]);
  });
});

test("every required peer of a package that weaver-ts needs is a dependency of weaver-ts", () => {
  // Yarn and `npm install --legacy-peer-deps` install no peers.
  const { "": own, ...packages } = JSON.parse(
    readFileSync(path.join(REPO, "package-lock.json"), "utf8"),
  ).packages;
  const peers = Object.values(packages)
    .filter(({ dev }) => !dev)
    .flatMap(({ peerDependencies = {}, peerDependenciesMeta = {} }) =>
      Object.keys(peerDependencies).filter((name) => !peerDependenciesMeta[name]?.optional),
    );
  expect(Object.keys(own.dependencies)).toEqual(expect.arrayContaining([...new Set(peers)]));
});

test("a package's builds for each platform count as that package's add-ons", () => {
  const optionalDependencies = { "image-linux": "1", "image-mac": "1", fsevents: "1", faster: "1" };
  const app = project({
    "package.json": '{ "dependencies": { "image": "1" } }',
    ...packageFiles("node_modules/image", { optionalDependencies }, ""),
    ...packageFiles("node_modules/image-linux", { os: ["linux"] }, ""),
    ...packageFiles("node_modules/image-mac", { cpu: ["arm64"] }, ""),
    ...packageFiles("node_modules/fsevents", { os: ["darwin"] }, ""),
    ...packageFiles("node_modules/faster", {}, ""),
  });
  const packages = new Packages(app.dir, path.resolve(REPO));
  const ownerOf = (name) => packages.addonOwnerOf(packages.all.get(app.path(`node_modules/${name}`)));
  expect(Object.keys(optionalDependencies).map(ownerOf)).toEqual(["image", "image", "fsevents", "faster"]);
});

test("a dependency that is not installed is named", () => {
  const app = project({ "package.json": '{ "dependencies": { "not-there": "1" } }' });
  expect(() => new Packages(app.dir, path.resolve(REPO))).toThrow(
    /package\.json depends on not-there, which is not installed/,
  );
});

test("secrets and what git ignores are left out, unless .weaverignore asks for them", () => {
  const app = project({
    ".env": "A=1",
    "production.env": "A=1",
    "production.toml": Buffer.from(`\ufeff${CONFIG}`, "utf16le"),
    "weaver.toml.bak": CONFIG,
    "weaver.toml~": CONFIG,
    "prices.toml": "mug = 12",
    "tls/server.key": KEY,
    "tls/server.crt": "-----BEGIN CERTIFICATE-----",
    "tls/demo.key": KEY,
    "account.json": JSON.stringify({ private_key: KEY }),
    ".gitignore": "\ufeffcoverage/\r\ndist/\r\n*.map\r\n",
    ".weaverignore": "!web/dist/\n!tls/demo.key\ndrafts/\n",
    "coverage/index.html": "",
    "web/dist/app.js": "",
    "web/dist/app.js.map": "",
    "web/.gitignore": "notes.txt",
    "web/notes.txt": "",
    "drafts/a.txt": "",
    "src/main.ts": "",
    "public/.well-known/security.txt": "",
  });
  symlinkSync(app.dir, app.path("public/loop"));
  symlinkSync(app.path("nowhere"), app.path("public/broken"));
  const notes: string[] = [];
  const shipped = assetsOf(app.dir, (note) => notes.push(note), { git: true }).map((file) =>
    path.relative(app.dir, file),
  );
  expect(shipped).toEqual([
    "package.json",
    "prices.toml",
    "public/.well-known/security.txt",
    "tls/demo.key",
    "tls/server.crt",
    "web/dist/app.js",
    "web/dist/app.js.map",
  ]);
  expect(notes).toEqual([
    expect.stringContaining("account.json holds a private key"),
    expect.stringContaining("server.key holds"),
  ]);
});

test("a package with add-ons must have one that is built for the machine", () => {
  const host = { platform: "linux", arch: "x64", abi: "115" };
  const check =
    (...files: Buffer[]) =>
    () =>
      checkAddons(
        files.map((bytes) => readAddon("sqlite", bytes)),
        host,
        "web-1",
      );
  const mac = Buffer.concat([Buffer.from("cffaedfe0c000001", "hex"), Buffer.alloc(20)]);
  expect(check(mac)).toThrow("sqlite has a native add-on for darwin-arm64, but web-1 is linux-x64");
  expect(check(elf(183))).toThrow("for linux-arm64");
  expect(check(elf(62, "node_register_module_v127"))).toThrow(
    "for Node's ABI 127, but the Node of web-1 has ABI 115",
  );
  expect(check(mac, elf(62, "node_register_module_v115"))).not.toThrow();
});
