import { expect, test } from "vitest";
import { VERSION } from "#src/component/version.js";
import { readSteps, runSteps, typeCheck } from "../support/docs-page.js";
import { emptyProject, packInto } from "../support/packed.js";

test("docs/tutorial.md works as written, in an empty folder", async () => {
  const app = emptyProject();
  const replace = { [`../weaver-ts/weaver-ts-${VERSION}.tgz`]: await packInto(app) };
  await runSteps(app, await readSteps("docs/tutorial.md", { ports: [3000], replace }));
  await typeCheck(app);
  expect(app.read("src/store.ts")).toContain("Promise<number | null>");
});
