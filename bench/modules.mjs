// How long a project of many modules takes to start, against its compiled form under plain Node.
import { execFileSync } from "node:child_process";
import { appendFileSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { REPO, startNode } from "./support/processes.mjs";
import { figure, median, printTable, withSpread } from "./support/report.mjs";

const MODULES = 2000;
const ROUNDS = 7;

export default async function modules() {
  const rows = [[`${MODULES} modules, to ready`, "ms", "× Node's"]];
  for (const type of ["module", "commonjs"]) {
    const dir = writeProject(type);
    const env = { WEAVER_HOME: path.join(dir, ".home") };
    const run = () => timeToReady([path.join(REPO, "dist/cli/main.js"), "run", dir], env);
    const first = await run();
    execFileSync(process.execPath, [path.join(REPO, "node_modules/typescript/bin/tsc"), "-p", dir]);
    // The new folder makes the cache miss once.
    await run();
    const plain = path.join(dir, "dist/plain.js");
    const contestants = {
      "tsc's output under Node": () => timeToReady([plain]),
      "the same, with --enable-source-maps": () => timeToReady(["--enable-source-maps", plain]),
      "weaver run": run,
      "weaver run, after an edit": () => {
        appendFileSync(path.join(dir, "src/part0/m1.ts"), " ");
        return run();
      },
    };
    const times = Object.fromEntries(Object.keys(contestants).map((name) => [name, []]));
    for (let round = 0; round < ROUNDS; round++)
      for (const [name, time] of Object.entries(contestants)) times[name].push(await time());
    const baseline = median(Object.values(times)[0]);
    for (const [name, all] of Object.entries({ ...times, "weaver run, with no cache": [first] }))
      rows.push([`${type}: ${name}`, withSpread(all), figure(median(all) / baseline)]);
    rmSync(dir, { recursive: true });
  }
  printTable(rows);
}

async function timeToReady(args, env) {
  const startedAt = performance.now();
  const { stop } = await startNode(args, / is running in /, env);
  const tookMs = performance.now() - startedAt;
  await stop();
  return tookMs;
}

/** Each module has about 50 lines, and imports up to three others. */
function moduleText(index) {
  const imported = [2 * index + 1, 2 * index + 2, MODULES - 1].filter(
    (other) => other > index && other < MODULES,
  );
  const others = [...new Set(imported)];
  const method = (name) => `
  /** Applies the rule "${name}" to each order. */
  ${name}(orders: readonly Order${index}[]): number {
    const open = orders.filter((order) => order.status !== "closed" && order.cents > ${index});
    for (const { id, cents } of open) this.totals.set(id, (this.totals.get(id) ?? 0) + cents);
    if (open.length > 100) throw new RangeError(\`${name}: \${open.length} orders are too many\`);
    return open.reduce((sum, order) => sum + order.cents, 0);
  }`;
  return `${others.map((other) => `import { Service${other} } from "../part${other % 40}/m${other}.js";`).join("\n")}

export interface Order${index} {
  id: string;
  cents: number;
  status: "open" | "closed";
}

export class Service${index} {
  static readonly uses: unknown[] = [${others.map((other) => `Service${other}`)}];
  private readonly totals = new Map<string, number>();
${["price", "tax", "refund", "ship", "audit"].map(method).join("\n")}
}
`;
}

function writeProject(type) {
  const dir = mkdtempSync(path.join(tmpdir(), "weaver-bench-"));
  const compilerOptions = { module: "nodenext", target: "es2023", types: ["node"], sourceMap: true };
  const files = {
    "package.json": JSON.stringify({ type }),
    "tsconfig.json": JSON.stringify({
      compilerOptions: { ...compilerOptions, skipLibCheck: true, rootDir: "src", outDir: "dist" },
    }),
    "weaver.toml": '[serviceweaver]\nname = "large"\nentry = "src/main.ts"\n',
    "src/main.ts": `import { component } from "weaver-ts";
      import { Service0 } from "./part0/m0.js";
      export const Main = component({ name: "large.Main", create: () => void new Service0() });`,
    "src/plain.ts": `import { start } from "weaver-ts";
      import { app } from "./weaver.gen.js";
      start(app).then(() => console.log("It is running in one process."));`,
  };
  for (let index = 0; index < MODULES; index++)
    files[`src/part${index % 40}/m${index}.ts`] = moduleText(index);
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(path.dirname(path.join(dir, name)), { recursive: true });
    writeFileSync(path.join(dir, name), text);
  }
  mkdirSync(path.join(dir, "node_modules/@types"), { recursive: true });
  symlinkSync(REPO, path.join(dir, "node_modules/weaver-ts"));
  symlinkSync(path.join(REPO, "node_modules/@types/node"), path.join(dir, "node_modules/@types/node"));
  return dir;
}
