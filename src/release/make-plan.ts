// From a project's sources to a Plan that a supervisor on this machine can run.
import { createHash } from "node:crypto";
import { entryScript } from "../component/entry-scripts.js";
import { VERSION } from "../component/version.js";
import { fullText } from "../config/config-value.js";
import { packageDirOf } from "../config/project.js";
import type { AppSources } from "../generate/job.js";
import type { ResidentGenerator } from "../generate/resident-generator.js";
import { freezeProject } from "../generate/run-generator.js";
import type { Plan } from "../replica/plan.js";
import { configOf } from "../replica/plan.js";

/** Checks a project's config and freezes its code. */
export async function makePlan(
  { project, outline }: AppSources,
  target: string,
  generator?: ResidentGenerator,
): Promise<Plan> {
  const { name: app, root, source } = project;
  const replicaMain = entryScript("replica", packageDirOf(project));
  const env = { ...process.env };
  const config = configOf({ source, env, target, outline });
  const code = await freezeProject(project, generator);
  const version = createHash("sha256")
    .update(`${code.hash}\0${fullText(source)}`)
    .digest("hex")
    .slice(0, 8);
  const plan = {
    framework: VERSION,
    app,
    target,
    version,
    root,
    source,
    env,
    outline,
    code,
    node: process.execPath,
    replicaMain,
  };
  if (config.target.isOneProcess || !config.mtls) return plan;
  const identities = await (await import("./identities.js")).issueIdentities(config.groups);
  return { ...plan, identities, network: { host: "127.0.0.1" } };
}
