// Runs the benchmarks: all of them, or those named, as in `npm run bench -- remote codec`.
import os from "node:os";

const SECTIONS = ["remote", "local", "gateway", "codec", "boutique", "startup", "modules", "sim", "generate"];

const wanted = process.argv.slice(2);
const unknown = wanted.find((name) => !SECTIONS.includes(name));
if (unknown) {
  console.error(`There is no benchmark "${unknown}". Use any of: ${SECTIONS.join(", ")}.`);
  process.exit(2);
}
// The exit handlers stop whatever a benchmark has started.
process.on("SIGINT", () => process.exit(130));

console.log(
  `Node ${process.version}, ${os.availableParallelism()} cores of ${os.cpus()[0]?.model}, ${os.type()}`,
);
for (const name of wanted.length > 0 ? wanted : SECTIONS) {
  console.log(`\n## ${name}\n`);
  await (await import(`./${name}.mjs`)).default();
}
