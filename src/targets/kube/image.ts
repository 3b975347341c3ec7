// The container image: the artifact on a base image that has Node. The Dockerfile runs no command, so the
// image can be built for any platform.
import { createHash } from "node:crypto";
import path from "node:path";
import { writeFileSync } from "../../component/disk.js";
import { UserError } from "../../component/user-error.js";
import type { AppSources } from "../../generate/job.js";
import { checkAddons } from "../../release/artifact/addons.js";
import { type Artifact, CODE_ENTRIES } from "../../release/artifact/artifact.js";
import { makeRelease, type Release } from "../../release/release.js";
import type { TargetApp } from "../deploy-target.js";
import { runTool, ToolError } from "../tool.js";
import { BUILDERS, type KubeConfig, readKubeConfig } from "./kube-config.js";
import { ARTIFACT_DIR, POD_MAIN, USER_ID } from "./pod.js";

/** The artifact's folder, within the build context. */
export const CONTEXT_ARTIFACT = "artifact";
const BUILDER_CHECK_TIMEOUT_MS = 60_000;

/** Describes a build context: the folder that an image is built from. */
export interface BuildContext {
  readonly release: Release;
  readonly config: KubeConfig;
  /** The image's name, with its registry and tag. */
  readonly image: string;
}

interface Image {
  readonly name: string;
  readonly dockerfile: string;
}

/** A name with no registry means Docker Hub to docker and to a cluster, but "localhost" to podman and buildah. */
function withRegistry(name: string): string {
  if (/^(localhost|[^/]*[.:A-Z][^/]*)\//.test(name)) return name;
  return `docker.io/${name.includes("/") ? "" : "library/"}${name}`;
}

export function imageOf(artifact: Artifact, { repo, image, baseImage, platform }: KubeConfig): Image {
  const major = /(?:^|\/)node:(\d+)/.exec(baseImage)?.[1];
  // Another major version of Node has another ABI. The ABI of a base image other than node:N is unknown.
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
  return { name: `${withRegistry(repo ? `${repo}/${image}` : image)}:${tag}`, dockerfile };
}

/** Writes the artifact and the Dockerfile into `dir`. */
export async function writeBuildContext(
  dir: string,
  { target, document }: TargetApp,
  { note, ...sources }: AppSources & { note(text: string): void },
): Promise<BuildContext> {
  const release = await makeRelease(sources, {
    target,
    dir: path.join(dir, CONTEXT_ARTIFACT),
    note,
  });
  const config = readKubeConfig(document, release);
  const { name, dockerfile } = imageOf(release.artifact, config);
  writeFileSync(path.join(dir, "Dockerfile"), dockerfile);
  writeFileSync(path.join(dir, ".dockerignore"), `*\n!${CONTEXT_ARTIFACT}\n`);
  return { release, config, image: name };
}

/** The first builder that works. `docker` is skipped if its engine is not running. */
export async function findBuilder(chosen: KubeConfig["builder"]): Promise<string> {
  const problems: string[] = [];
  for (const tool of chosen ? [chosen] : BUILDERS) {
    try {
      await runTool(tool, ["info"], { purpose: "build the image", timeoutMs: BUILDER_CHECK_TIMEOUT_MS });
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

export function buildArguments(dir: string, { image, config }: BuildContext): string[] {
  return ["build", "--platform", config.platform, "--tag", image, dir];
}
