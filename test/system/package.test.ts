// The package as users install it: each row is another way in, project kind and TypeScript.
import { cpSync, existsSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { filesOf } from "../support/example.js";
import { emptyProject, packInto } from "../support/packed.js";
import { succeed } from "../support/programs.js";
import { REPO } from "../support/project.js";

const PNPM = ["npx", "--yes", "pnpm@10.34.10"];

/** A git repository with the checkout's files as they are now, committed or not. */
async function gitUrl(user) {
  const dir = user.path(".upstream");
  const listed = await succeed("git", ["ls-files", "-z", "--cached", "--others", "--exclude-standard"], {
    cwd: REPO,
  });
  for (const file of listed.split("\0").filter((name) => name && existsSync(path.join(REPO, name)))) {
    cpSync(path.join(REPO, file), path.join(dir, file));
  }
  const commit = ["-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-qm", "All"];
  for (const args of [["init", "-q"], ["add", "."], commit]) await succeed("git", args, { cwd: dir });
  return `git+file://${dir}#${(await succeed("git", ["rev-parse", "HEAD"], { cwd: dir })).trim()}`;
}

const tarball = async (user) => `file:${await packInto(user)}`;

function chainIn(folder: string) {
  const sources = Object.entries(filesOf("test/fixtures/chain")).filter(([name]) =>
    /^src\/(?!weaver\.)/.test(name),
  );
  return Object.fromEntries(sources.map(([name, text]) => [`${folder}/${name}`, String(text)]));
}

test.each([
  { from: tarball, manager: "npm", type: "module", typescript: "7" },
  { from: gitUrl, manager: "npm", type: "commonjs", typescript: "5" },
  { from: tarball, manager: "pnpm", type: "commonjs", typescript: "6" },
  { from: gitUrl, manager: "pnpm", type: "module", typescript: "7" },
])(
  "from a $from.name, under $manager, a $type workspace with TypeScript $typescript runs in every placement",
  async ({ from, manager, type, typescript }) => {
    const user = emptyProject();
    const files = chainIn("app");
    const dependencies = { "weaver-ts": await from(user), journal: manager === "npm" ? "*" : "workspace:*" };
    const devDependencies = { typescript, "@types/node": "20" };
    const compilerOptions = {
      strict: true,
      module: "nodenext",
      target: "es2023",
      types: ["node"],
      noEmit: true,
    };
    const config = '[serviceweaver]\nname = "chain"\nentry = "src/main.ts"\n';
    user.write({
      ...files,
      "package.json": JSON.stringify({ private: true, workspaces: ["app", "journal"] }),
      "pnpm-workspace.yaml": `packages: [app, journal]\nonlyBuiltDependencies: ["weaver-ts@${dependencies["weaver-ts"]}"]`,
      // A package of the workspace, which has no build step either.
      "journal/package.json": JSON.stringify({
        name: "journal",
        version: "1.0.0",
        type,
        main: "index.ts",
        devDependencies,
      }),
      "journal/index.ts": files["app/src/journal.ts"],
      "app/src/journal.ts": 'export * from "journal";',
      "app/src/entries.ts":
        'export * as sim from "weaver-ts/sim";\nexport * as testing from "weaver-ts/testing";',
      "app/package.json": JSON.stringify({ name: "app", type, dependencies, devDependencies }),
      "app/tsconfig.json": JSON.stringify({ compilerOptions, include: ["src"] }),
      "app/weaver.toml": config,
      "app/colocated.toml": `${config}colocate = [["chain.Front", "chain.Back"]]`,
    });
    const [tool, ...prefix] = manager === "npm" ? ["npm"] : PNPM;
    await succeed(tool, [...prefix, "install"], { cwd: user.dir, env: user.env });
    const inApp = (...args) =>
      succeed("npx", ["--no", "--", ...args], { cwd: user.path("app"), env: user.env });
    await inApp("weaver", "generate");
    expect(await inApp("tsc", "--version")).toMatch(`Version ${typescript}.`);
    await inApp("tsc");

    user.cli = user.path(`${manager === "npm" ? "." : "app"}/node_modules/weaver-ts/dist/cli/main.js`);
    for (const [command, file, sharing] of [
      ["run", "weaver.toml", [0, 0, 0]],
      ["deploy", "weaver.toml", [0, 1, 2]],
      ["deploy", "colocated.toml", [0, 1, 0]],
    ]) {
      const { status } = await user.foreground(command, `app/${file}`);
      const { result } = await (await fetch(`http://${status.listeners.web}/trail`)).json();
      expect(result.map(({ component }) => component)).toEqual(["Front", "Middle", "Back"]);
      const groups = result.map(({ component, pid }) => {
        const { group, replicas } = status.components.find(({ name }) => name === `chain.${component}`);
        expect(replicas.map((replica) => replica.pid)).toContain(pid);
        return group;
      });
      expect(groups.map((group) => groups.indexOf(group))).toEqual(sharing);
      await user.stopAll();
    }
  },
  600_000,
);

test("ESM and CommonJS get one instance of the library", async () => {
  const script = `import { createRequire } from "node:module";
    import { RemoteCallError } from "weaver-ts";
    console.log(RemoteCallError === createRequire(process.cwd() + "/")("weaver-ts").RemoteCallError);`;
  expect(await succeed(process.execPath, ["--input-type=module", "--eval", script], { cwd: REPO })).toBe(
    "true\n",
  );
});
