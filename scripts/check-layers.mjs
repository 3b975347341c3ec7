// Checks the import direction: a folder of src/ imports only from folders before it in LAYERS,
// and the call path stays free of real I/O so that the simulator can run it.
import { readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import ts from "typescript";

const LAYERS = [
  "component",
  "schema",
  "config",
  "telemetry",
  "runtime",
  "grpc",
  "sim",
  "generate",
  "deploy",
  "dashboard",
  "testing",
];
const REAL_IO = /^(@grpc\/|grpc-|(node:)?(net|tls|dgram|dns|https?|http2|child_process|cluster|process)$)/;

const src = path.resolve(process.argv[2] ?? "src");
const problems = [];
for (const file of readdirSync(src, { recursive: true })) {
  const [folder, ...rest] = file.split(path.sep);
  if (rest.length === 0 || !/\.m?ts$/.test(file)) continue;
  if (!LAYERS.includes(folder)) problems.push(`src/${file}: add the folder ${folder} to LAYERS`);
  const { importedFiles } = ts.preProcessFile(readFileSync(path.join(src, file), "utf8"), true, true);
  for (const { fileName } of importedFiles) {
    if (folder === "runtime" && REAL_IO.test(fileName)) {
      problems.push(`src/${file}: the call path may not import ${fileName}`);
    }
    if (!fileName.startsWith(".") || fileName.endsWith("/package.json")) continue;
    const [target] = path.relative(src, path.resolve(src, path.dirname(file), fileName)).split(path.sep);
    if (!LAYERS.slice(0, LAYERS.indexOf(folder) + 1).includes(target)) {
      problems.push(`src/${file}: ${folder}/ may not import ${fileName}`);
    }
  }
}
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
