import { expect, test } from "vitest";
import { VERSION } from "#src/component/version.js";
import { readSteps, runSteps, typeCheck } from "../support/docs-page.js";
import { emptyProject, packInto } from "../support/packed.js";

test("docs/adoption.md takes an Express app to two processes without editing its class", async () => {
  const app = emptyProject();
  const replace = { [`../weaver-ts/weaver-ts-${VERSION}.tgz`]: await packInto(app) };
  const steps = await readSteps("docs/adoption.md", { ports: [3000], replace });
  await runSteps(app, steps);
  await typeCheck(app);

  expect(steps[0]).toEqual({
    kind: "write",
    file: "src/quote-service.ts",
    text: app.read("src/quote-service.ts"),
  });
  expect(steps.flatMap((step) => step.prints ?? [])).toContain("shipping is running in 2 processes.");
});
