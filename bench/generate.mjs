// How long `weaver generate` takes as an app grows.

import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { readProject } from "#src/config/project.js";
import { ResidentGenerator } from "#src/generate/resident-generator.js";
import { generateProject } from "#src/generate/run-generator.js";
import { TARGETS } from "#src/targets/table.js";
import { REPO } from "./support/processes.mjs";
import { figure, median, printTable } from "./support/report.mjs";

const SIZES = [1, 50, 500];
const METHODS = 10;
const ROUNDS = 3;

/**
 * A component that calls an earlier one. Each method has a request type of its own, and all but
 * the first have their return type inferred. `edits` go into the methods' bodies.
 */
function componentSource(n, edits = []) {
  const each = (line) => Array.from({ length: METHODS }, (_, m) => line(m)).join("\n");
  const parent = n >> 1;
  return `import { component, type Int32 } from "weaver-ts";
${n > 0 ? `import { C${parent} } from "./c${parent}.js";` : ""}
/** A line of an order. */
interface Line${n} { sku: string; count: Int32; state: "open" | "sent"; note?: string }
${each((m) => `interface Query${n}x${m} { id: string; since: Date; tags: string[]; lines: Line${n}[] }`)}
export const C${n} = component({
  name: "app.C${n}",
  refs: { ${n > 0 ? `parent: C${parent}` : ""} },
  create: ({ log }) => ({
${each((m) => `    async m${m}(query: Query${n}x${m}, limit?: number)${m === 0 ? ": Promise<object>" : ""} { log.debug("${edits[m] ?? 0}"); return { lines: query.lines, limit }; },`)}
  }),
});
`;
}

function writeApp(dir, size) {
  const numbers = Array.from({ length: size }, (_, n) => n);
  const files = {
    "package.json": '{ "type": "module" }',
    "weaver.toml": '[serviceweaver]\nentry = "src/main.ts"\n[grpc]\nexpose = ["app.C0"]\n',
    "src/main.ts": numbers.map((n) => `import "./c${n}.js";\n`).join(""),
    ...Object.fromEntries(numbers.map((n) => [`src/c${n}.ts`, componentSource(n)])),
  };
  for (const folder of ["src", "node_modules/@types"]) mkdirSync(path.join(dir, folder), { recursive: true });
  for (const [name, text] of Object.entries(files)) writeFileSync(path.join(dir, name), text);
  symlinkSync(REPO, path.join(dir, "node_modules/weaver-ts"));
  symlinkSync(path.join(REPO, "node_modules/@types/node"), path.join(dir, "node_modules/@types/node"));
}

/** The median milliseconds of `run`, each time after `prepare`. */
async function time(prepare, run) {
  const times = [];
  for (let round = 0; round < ROUNDS; round++) {
    prepare(round);
    const start = performance.now();
    await run();
    times.push(performance.now() - start);
  }
  return median(times);
}

async function measure(dir, size) {
  writeApp(dir, size);
  const weaver = (...args) =>
    execFileSync(process.execPath, [path.join(REPO, "dist/cli/main.js"), ...args], { cwd: dir });
  const clean = () => {
    for (const name of ["proto", "src/weaver.gen.ts", "node_modules/.cache"])
      rmSync(path.join(dir, name), { recursive: true, force: true });
  };
  const cold = await time(clean, () => weaver("generate"));
  const upToDate = await time(
    () => {},
    () => weaver("generate", "--check"),
  );

  const generator = new ResidentGenerator();
  const edits = [0, 0];
  const edit = (method) => () => {
    edits[method]++;
    writeFileSync(path.join(dir, "src/c0.ts"), componentSource(0, edits));
  };
  const regenerate = async () => {
    const { outline } = await generateProject(readProject(path.join(dir, "weaver.toml"), TARGETS), {
      provisional: true,
      generator,
    });
    if (outline.flatMap(({ methods }) => methods).length !== size * METHODS)
      throw new Error("methods are missing");
  };
  try {
    edit(1)();
    await regenerate();
    return [cold, upToDate, await time(edit(0), regenerate), await time(edit(1), regenerate)];
  } finally {
    generator.close();
  }
}

export default async function generate() {
  const rows = [];
  for (const size of SIZES) {
    const dir = realpathSync(mkdtempSync(path.join(tmpdir(), "weaver-bench-")));
    try {
      rows.push([size, ...(await measure(dir, size)).map(figure)]);
    } finally {
      rmSync(dir, { recursive: true, force: true });
    }
  }
  printTable([
    [
      `components of ${METHODS} methods`,
      "generate, ms",
      "--check when up to date, ms",
      "dev, body edited, ms",
      "the same, return type inferred, ms",
    ],
    ...rows,
  ]);
}
