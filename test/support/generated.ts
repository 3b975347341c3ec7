// The generator and its output, for tests that share one compiler between many runs.
import { execFileSync, spawnSync } from "node:child_process";
import { createRequire } from "node:module";
import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { Program } from "#src/runtime/program.js";
import { ValueError } from "#src/schema/value-error.js";
import type { Project } from "./project.js";

const require = createRequire(import.meta.url);
const BUF = require.resolve("@bufbuild/buf/bin/buf");

/** Runs the generator in this process, which parses the standard library only once. */
export function generateIn(project: Project, job = {}) {
  const { generate } = require("#src/generate/generate.js");
  const previous = process.cwd();
  // Messages give paths from the working folder.
  process.chdir(project.dir);
  try {
    return generate({
      root: project.dir,
      entry: project.path("src/main.ts"),
      expose: [],
      force: true,
      ...job,
    });
  } finally {
    process.chdir(previous);
  }
}

/** Runs buf, and returns its exit code and all that it printed. */
export function buf(cwd: string, ...args: string[]) {
  const { status, stdout, stderr } = spawnSync(process.execPath, [BUF, ...args], { cwd, encoding: "utf8" });
  return { code: status, output: stdout + stderr };
}

/** The .proto files under `dir`, as buf compiles them and @bufbuild/protobuf reads them. */
export function compileProtos(dir: string) {
  const image = execFileSync(process.execPath, [BUF, "build", "-o", "-"], { cwd: dir, maxBuffer: 1 << 28 });
  return createFileRegistry(fromBinary(FileDescriptorSetSchema, image));
}

/** An app's methods with their codecs, by full name. */
export function methodsOf(app) {
  return Object.fromEntries(Program.of(app).methods.map((method) => [method.fullName, method]));
}

/** What a codec says of a value or of bytes that it refuses. */
export function refusal(run: () => unknown) {
  try {
    run();
  } catch (error) {
    if (error instanceof ValueError) return error.describe();
    throw error;
  }
  throw new Error("the codec did not refuse it");
}
