// The TypeScript in the manual. Pages whose steps a test follows are type-checked by that test.
import { readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { readSteps, runSteps, typeCheck } from "../support/docs-page.js";
import { filesOf } from "../support/example.js";
import { succeed } from "../support/programs.js";
import { project, REPO } from "../support/project.js";

const PAGES = ["README.md", ...readdirSync(path.join(REPO, "docs")).map((name) => `docs/${name}`)];

/** Puts a fragment where it could stand: in a declaration, in an object, in a function or on its own. */
function inPlace(fragment: string) {
  const declaration = (keys) => `component({ name: "a.A", refs: sampleRefs, listeners: ["web"], ${keys} });`;
  if (/^(async )?create\b/.test(fragment)) return declaration(fragment);
  if (/^(methods|intercept):/.test(fragment)) return declaration(`create, ${fragment}`);
  if (/^async \*?\w+\(/.test(fragment)) return `({ ${fragment} });`;
  return /^(import|export) /m.test(fragment) ? fragment : `async () => { ${fragment} };`;
}

test("every fragment in the manual type-checks", async () => {
  const fragments = PAGES.filter((page) => page.endsWith(".md")).flatMap((page) =>
    [...readFileSync(path.join(REPO, page), "utf8").matchAll(/^```ts\n(?!\/\/ \S+\.ts\n)(.*?)^```$/gms)].map(
      ([, fragment], index) => [`${path.basename(page, ".md")}-${index}.ts`, inPlace(fragment)],
    ),
  );
  expect(fragments.length).toBeGreaterThan(10);
  const sources = Object.entries(filesOf("examples/bank")).filter(([name]) => name.startsWith("src/"));
  const packages = [
    "@bufbuild/protobuf",
    "@opentelemetry/api",
    "@types/express",
    "dayjs",
    "decimal.js",
    "fastify",
    "pino",
    "vitest",
  ];
  await typeCheck(project(Object.fromEntries([...sources, ...fragments]), packages).copy("samples"));
});

test("the app in the page on components passes the test in the page on testing", async () => {
  const app = project();
  await runSteps(app, [...(await readSteps("docs/components.md")), ...(await readSteps("docs/testing.md"))]);
  expect(await app.weaver("generate")).toMatchObject({ code: 0 });
  await typeCheck(app, { noEmit: false, rootDir: "src", outDir: "out" });
  expect(
    await succeed(process.execPath, ["--test", "--test-reporter=tap", app.path("out/web.test.js")]),
  ).toContain("# pass 1");
});
