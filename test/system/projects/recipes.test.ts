// Follows each page of docs/recipes as its reader would, with the packed package and the real packages.
import { readdirSync } from "node:fs";
import path from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { readSteps, runSteps } from "../../support/docs-page.js";
import { emptyProject, install, packInto } from "../../support/packed.js";
import { startPostgres } from "../../support/postgres.js";
import { succeed } from "../../support/programs.js";
import { REPO } from "../../support/project.js";

test.each(readdirSync(path.join(REPO, "docs/recipes")))("docs/recipes/%s works as written", async (page) => {
  const app = emptyProject();
  await install(app, await packInto(app));
  const steps = await readSteps(`docs/recipes/${page}`, { ports: [3000] });
  expect(steps.flatMap((step) => step.prints ?? [])).not.toEqual([]);
  if (steps.some(({ text }) => text?.includes("DATABASE_URL"))) {
    const postgres = await startPostgres();
    onTestFinished(() => postgres.stop(), 60_000);
    app.env.DATABASE_URL = postgres.url();
  }
  await runSteps(app, steps);
  await succeed(app.path("node_modules/.bin/tsc"), ["--noEmit", "-p", app.dir]);
});
