// An artifact on the machine that runs it.
import { readFileSync } from "node:fs";
import path from "node:path";
import { entryScript } from "../../component/entry-scripts.js";
import type { Environment } from "../../config/config-value.js";
import type { AppOutline } from "../../config/grpc-config.js";
import type { Plan } from "../../replica/plan.js";

export const MANIFEST_NAME = "artifact.json";
export const CODE_FOLDER = "code";
export const ARTIFACT_FORMAT = 2;

/** The contents of artifact.json. Only the copy of weaver-ts in the same artifact reads it. */
export interface ArtifactManifest {
  readonly format: number;
  readonly framework: string;
  readonly app: string;
  /** The config file's folder, within the artifact. */
  readonly root: string;
  readonly outline: AppOutline;
}

/**
 * The part of a plan that the deploying machine supplies. It has keys and the config's text, so it is
 * secret.
 */
export type PlanParameters = Omit<
  Plan,
  Exclude<keyof ArtifactManifest, "format"> | "env" | "code" | "node" | "replicaMain"
>;

export function readManifest(dir: string): ArtifactManifest {
  return JSON.parse(readFileSync(path.join(dir, MANIFEST_NAME), "utf8"));
}

/** The plan that runs the artifact in `dir` on this machine. */
export function planOf(dir: string, parameters: PlanParameters, env: Environment): Plan {
  const { format: _, root, ...manifest } = readManifest(dir);
  return {
    ...parameters,
    ...manifest,
    root: path.join(dir, root),
    env: { ...env },
    code: path.join(dir, CODE_FOLDER),
    node: process.execPath,
    replicaMain: entryScript("replica"),
  };
}
