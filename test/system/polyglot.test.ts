import { symlinkSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { readSteps, runSteps, typeCheck } from "../support/docs-page.js";
import { filesOf } from "../support/example.js";
import { freePort } from "../support/programs.js";
import { CLI, project, REPO } from "../support/project.js";
import { python } from "../support/python.js";

/** Follows a page in a copy of a folder, with the tools that the page takes for granted. */
async function follow(page: string, folder: string, ports: number[]) {
  const copy = project({ ...filesOf(folder), "node_modules/.bin/.keep": "" }, [
    "@bufbuild/protobuf",
    "vitest",
  ]);
  symlinkSync(CLI, copy.path("node_modules/.bin/weaver"));
  for (const tool of ["buf", "esbuild", "protoc-gen-es"]) {
    symlinkSync(path.join(REPO, "node_modules/.bin", tool), copy.path(`node_modules/.bin/${tool}`));
  }
  Object.assign(copy.env, { PATH: `${path.dirname(await python())}${path.delimiter}${process.env.PATH}` });

  const replace: Record<string, string> = { "{{name}}": "app" };
  for (const port of ports) replace[`localhost:${port}`] = `localhost:${await freePort()}`;
  copy.write({
    "weaver.toml": copy.read("weaver.toml").replace(/localhost:\d+|\{\{name}}/g, (text) => replace[text]),
  });
  const steps = await readSteps(page, { replace });
  await runSteps(copy, steps);
  await typeCheck(copy);
  return steps.flatMap((step) => step.prints ?? []);
}

test("examples/polyglot works as its README says: Python and Go call TypeScript, which calls Python", async () => {
  const printed = await follow("examples/polyglot/README.md", "examples/polyglot", [12370, 12371]);
  expect(printed).toContain("…  I love this teapot");
}, 600_000);

test("the steps of docs/interop.md work", async () => {
  expect(await follow("docs/interop.md", "template", [3000, 9000])).toContain("seat 4");
});
