import type { Command } from "commander";
import { UserError } from "../src/component/user-error.js";
import { TARGETS } from "../src/targets/table.js";
import { type ConfigOptions, withConfigOptions, withExample } from "./options.js";
import { printWarning } from "./terminal.js";

export function defineGenerate(program: Command): void {
  withConfigOptions(withExample(program.command("generate"), "weaver generate", "weaver generate --check"))
    .description("write weaver.gen.ts and the .proto files")
    .option("--check", "write nothing, and fail if the files are out of date")
    .option("--allow-breaking", "accept changes that break callers of exposed methods")
    .action(generate);
}

async function generate(
  config: string | undefined,
  { check, allowBreaking, env }: ConfigOptions & { check?: boolean; allowBreaking?: boolean },
): Promise<void> {
  const { displayPath, findConfig, readProject } = await import("../src/config/project.js");
  const { generateProject } = await import("../src/generate/run-generator.js");
  const { notes, warnings, changed } = await generateProject(readProject(findConfig(config), TARGETS, env), {
    check,
    allowBreaking,
  });
  for (const warning of warnings) printWarning(warning);
  const files = changed.map(displayPath);
  if (check && files.length > 0) {
    throw new UserError(files.map((file) => `${file} is out of date. Run "weaver generate".`).join("\n"));
  }
  for (const note of notes) console.error(`note: ${note}`);
  console.log(files.map((file) => `Updated ${file}`).join("\n") || "The generated files are up to date.");
}
