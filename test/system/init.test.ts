import { existsSync, readdirSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { runSteps } from "../support/docs-page.js";
import { emptyProject, packInto } from "../support/packed.js";
import { freePort, succeed } from "../support/programs.js";
import { launch } from "../support/project.js";

test("an installed package makes an app that starts, passes its tests and finds a planted race", async () => {
  const folder = emptyProject();
  folder.write({ "tool/package.json": "{}" });
  await succeed("npm", ["install", await packInto(folder)], { cwd: folder.path("tool"), env: folder.env });
  folder.cli = folder.path("tool/node_modules/.bin/weaver");
  expect(await folder.weaver("init", "Ada's Café")).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(`cd 'Ada'"'"'s Café'`),
  });
  // The app must need nothing of what made it.
  rmSync(folder.path("tool"), { recursive: true });
  expect(existsSync(folder.path("Ada's Café/.gitignore"))).toBe(true);
  const [launchConfig] = JSON.parse(folder.read("Ada's Café/.vscode/launch.json")).configurations;
  const [task] = JSON.parse(folder.read("Ada's Café/.vscode/tasks.json")).tasks;
  expect(launchConfig).toMatchObject({ request: "attach", port: 9229, preLaunchTask: task.label });

  const port = String(await freePort());
  const run = (command: string, ...prints: string[]) => ({
    kind: "run",
    command: `cd Ada*; ${command}`,
    prints,
  });
  const edit = (file: string, before: string, after: string) => ({
    kind: "edit",
    file: `Ada's Café/${file}`,
    before,
    after,
  });
  await runSteps(folder, [
    run("npx weaver generate --check"),
    run("npm test", "Tests 2 passed"),
    edit("weaver.toml", "3000", port),
    run("npm start # leave it running", "ada-s-cafe is running in one process"),
    run(`curl -s -X POST "localhost:${port}/book?guest=Ada"`, "Ada has seat 1."),
    { kind: "interrupt" },
    edit("src/tickets.ts", "if (!won) continue;", ""),
  ]);

  const { code, all } = await launch("npm", ["test"], { cwd: folder.path("Ada's Café"), env: folder.env })
    .done;
  expect(all).toMatch(/SimulationFailure.*no two guests share a seat/s);
  expect(code).toBe(1);
}, 900_000);

test("init writes nothing where one of its files exists", async () => {
  const folder = emptyProject();
  folder.write({ "src/main.ts": "mine" });
  expect(await folder.weaver("init")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("already has src/main.ts."),
  });
  expect(readdirSync(folder.dir, { recursive: true })).toEqual(["src", "src/main.ts"]);
  expect(folder.read("src/main.ts")).toBe("mine");
});

test("init says so when the folder is a file", async () => {
  const folder = emptyProject();
  folder.write({ taken: "" });
  expect(await folder.weaver("init", "taken")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^Cannot make an app in /),
  });
});

test("a failed install keeps the app and the editor's files, and says how to go on", async () => {
  const folder = emptyProject();
  Object.assign(folder.env, { npm_config_offline: "true", npm_config_cache: folder.path("empty-cache") });
  folder.write({ "app/.vscode/tasks.json": "mine" });
  const { code, stderr } = await folder.weaver("init", "app");
  expect(folder.read("app/.vscode/tasks.json")).toBe("mine");
  expect(stderr).toContain(`Run "npm install" in ${folder.path("app")}`);
  expect(code).toBe(1);
  expect(folder.read("app/weaver.toml")).toContain('name = "app"');
});
