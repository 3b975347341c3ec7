// The container image: the artifact on a base that has Node. Nothing runs while it is built, so it
// can be built for any platform.
import { createHash } from "node:crypto";
import { writeFileSync } from "node:fs";
import path from "node:path";
import { UserError } from "../../component/user-error.js";
import { checkAddons } from "../artifact/addons.js";
import { type Artifact, CODE_ENTRIES } from "../artifact/artifact.js";
import { runTool, ToolError } from "../tool.js";
import { BUILDERS, type KubeConfig } from "./kube-config.js";
import { ARTIFACT_DIR, POD_MAIN, USER_ID } from "./pod.js";

/** The artifact's folder, within the folder that the image is built from. */
export const CONTEXT_ARTIFACT = "artifact";
const CHECK_MS = 60_000;

export interface Image {
  /** With its registry and tag. */
  readonly name: string;
  readonly dockerfile: string;
}

export function imageOf(artifact: Artifact, { repo, image, baseImage, platform }: KubeConfig): Image {
  const major = /(?:^|\/)node:(\d+)/.exec(baseImage)?.[1];
  // Another major version of Node has another ABI. What any other base image has cannot be known.
  const abi =
    major && (process.versions.node.startsWith(`${major}.`) ? process.versions.modules : "of its own");
  const arch = platform === "linux/arm64" ? "arm64" : "x64";
  checkAddons(artifact.addons, { platform: "linux", arch, abi }, `the image (${baseImage}, ${platform})`);
  const dockerfile = [
    `FROM ${baseImage}`,
    // The packages change least often, so their layer is seldom pushed.
    ...["node_modules", ...CODE_ENTRIES].map(
      (entry) => `COPY ${CONTEXT_ARTIFACT}/${entry} ${ARTIFACT_DIR}/${entry}`,
    ),
    "ENV NODE_ENV=production",
    `USER ${USER_ID}:${USER_ID}`,
    `ENTRYPOINT ["node", "${POD_MAIN}"]`,
    "",
  ].join("\n");
  const tag = createHash("sha256")
    .update([artifact.hash, dockerfile, platform].join("\0"))
    .digest("hex")
    .slice(0, 12);
  return { name: `${repo ? `${repo}/` : ""}${image}:${tag}`, dockerfile };
}

export function writeDockerfile(dir: string, { dockerfile }: Image): void {
  writeFileSync(path.join(dir, "Dockerfile"), dockerfile);
  writeFileSync(path.join(dir, ".dockerignore"), `*\n!${CONTEXT_ARTIFACT}\n`);
}

/** The first builder that works. A `docker` whose engine is not running does not. */
export async function findBuilder(chosen: KubeConfig["builder"]): Promise<string> {
  const problems: string[] = [];
  for (const tool of chosen ? [chosen] : BUILDERS) {
    try {
      await runTool(tool, ["info"], { purpose: "build the image", timeoutMs: CHECK_MS });
      return tool;
    } catch (error) {
      if (chosen || !(error instanceof ToolError)) throw error;
      problems.push(
        `  ${tool}: ${error.code === "missing" ? "not on the PATH" : error.stderr.split("\n")[0] || error.message}`,
      );
    }
  }
  throw new UserError(
    `Cannot build the image: there is no working tool for it.\n${problems.join("\n")}\nInstall one, or write the Dockerfile and manifests with --dry-run --out DIR.`,
  );
}

export function buildArguments(dir: string, { name }: Image, { platform }: KubeConfig): string[] {
  return ["build", "--platform", platform, "--tag", name, dir];
}
