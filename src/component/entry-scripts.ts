// The scripts that weaver-ts starts as processes of their own, or preloads in one, by their paths in the package.
import path from "node:path";

export const ENTRY_SCRIPTS = {
  fileJournal: "dist/src/replica/file-journal-main.js",
  generator: "dist/src/generate/generator-main.js",
  jobWait: "dist/src/targets/kube/job-wait-main.js",
  logShipper: "dist/src/telemetry/logs/log-shipper-main.js",
  pod: "dist/src/targets/kube/pod-main.js",
  probe: "dist/src/release/probe-main.mjs",
  replica: "dist/src/replica/replica-main.mjs",
  sshAgent: "dist/src/targets/ssh/agent-main.js",
  supervisor: "dist/src/control/supervisor-main.js",
} as const;

/** The folder of the package within an artifact. */
export const PACKAGE_IN_ARTIFACT = "node_modules/weaver-ts";

/**
 * Where every artifact has its ssh agent. This path is part of the artifact's format and never
 * changes, because a command runs the agent of whichever release was last deployed to a host.
 */
export const AGENT_IN_ARTIFACT = `${PACKAGE_IN_ARTIFACT}/dist/src/deploy/ssh/agent-main.js`;

/** The folder of the copy of weaver-ts that is running. */
export const PACKAGE_DIR = path.resolve(__dirname, "../../..");

/** The full path of a script in the copy of weaver-ts at `packageDir`. */
export function entryScript(name: keyof typeof ENTRY_SCRIPTS, packageDir = PACKAGE_DIR): string {
  return path.join(packageDir, ENTRY_SCRIPTS[name]);
}
