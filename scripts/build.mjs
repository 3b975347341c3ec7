// Compiles the package. On a fresh clone it installs the dependencies first, so that `npm start`
// and `npm test` need nothing but Node.
import { spawnSync } from "node:child_process";
import { chmodSync, existsSync } from "node:fs";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));

function run(command, args, shell = false) {
  // `npm pack --json` runs this script and needs stdout for itself.
  const { status, error } = spawnSync(command, args, { cwd: root, stdio: ["ignore", 2, 2], shell });
  if (error) console.error(`cannot run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

const tsc = `${root}node_modules/typescript/bin/tsc`;
if (!existsSync(tsc) || !existsSync(`${root}node_modules/vitest`)) {
  run("npm", ["ci", "--ignore-scripts", "--include=dev"], process.platform === "win32");
}
run(process.execPath, [tsc]);
(await import("./build-page.mjs")).buildPage(root);
chmodSync(`${root}dist/cli/main.js`, 0o755);
