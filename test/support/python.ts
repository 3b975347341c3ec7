// Python with grpcio, for system tests. The first use makes a virtual environment under .cache.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from "node:fs";
import path from "node:path";
import { protoFiles, succeed } from "./programs.js";
import { REPO } from "./project.js";

const REQUIREMENTS = path.join(REPO, "test/support/requirements.txt");

/** The path of a Python that has the packages in requirements.txt. */
export async function python() {
  const pins = createHash("sha256").update(readFileSync(REQUIREMENTS)).digest("hex").slice(0, 12);
  const venv = path.join(REPO, ".cache", `python-${pins}`);
  const interpreter = path.join(venv, "bin/python");
  if (existsSync(interpreter)) return interpreter;

  // Made aside and renamed, so that a test in another worker never sees half of it.
  mkdirSync(path.dirname(venv), { recursive: true });
  const draft = mkdtempSync(`${venv}-`);
  try {
    await succeed("python3", ["-m", "venv", draft]);
    await succeed(path.join(draft, "bin/python"), ["-m", "pip", "install", "--quiet", "-r", REQUIREMENTS]);
    renameSync(draft, venv);
  } catch (error) {
    if (!existsSync(interpreter)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return interpreter;
}

/** Compiles every .proto file under `protoDir` to Python modules in `outDir`. */
export async function pythonStubs(protoDir: string, outDir: string) {
  mkdirSync(outDir, { recursive: true });
  const flags = [`-I${protoDir}`, `--python_out=${outDir}`, `--grpc_python_out=${outDir}`];
  await succeed(await python(), ["-m", "grpc_tools.protoc", ...flags, ...protoFiles(protoDir)]);
}
