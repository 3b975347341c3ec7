// A release is what a remote target deploys: an artifact, and everything that can be known about the app
// without the environment in which it will run.
import { createHash } from "node:crypto";
import path from "node:path";
import { PACKAGE_IN_ARTIFACT } from "../component/entry-scripts.js";
import { type ProcessConfig, readProcessConfig, readSections, resolveConfig } from "../config/config.js";
import {
  type ConfigSource,
  ConfigValue,
  fullText,
  UNKNOWN_ENVIRONMENT,
  UnsetVariable,
} from "../config/config-value.js";
import type { AppOutline } from "../config/grpc-config.js";
import type { AppSources } from "../generate/job.js";
import type { CallGraph } from "../runtime/call-graph.js";
import { type Artifact, writeArtifact } from "./artifact/artifact.js";
import { CODE_FOLDER, readManifest } from "./artifact/installed.js";
import { probe } from "./probe.js";

export interface Release extends ProcessConfig {
  readonly app: string;
  /** A hash of the artifact and the config. */
  readonly version: string;
  readonly source: ConfigSource;
  readonly artifact: Artifact;
  readonly graph: CallGraph;
  /** The component that declares each listener. */
  readonly listeners: ReadonlyMap<string, string>;
  /** The components that have a `migrate`, in the order in which to run them. */
  readonly migrations: readonly string[];
}

/**
 * Reads the process config, which is needed before the app's environment is available. Also checks the rest
 * of the config, as far as is possible without variables.
 */
function readWithoutVariables(source: ConfigSource, target: string, outline: AppOutline): ProcessConfig {
  const document = ConfigValue.parse(source, UNKNOWN_ENVIRONMENT);
  readSections(document, target, outline);
  try {
    resolveConfig(document, target, outline);
  } catch (error) {
    if (!(error instanceof UnsetVariable)) throw error;
  }
  try {
    return readProcessConfig(document, target, outline);
  } catch (error) {
    if (!(error instanceof UnsetVariable)) throw error;
    return error.value.fail(
      `${error.value.name} is needed before the app runs, so under --target ${target} it cannot come from a variable. Write the value.`,
    );
  }
}

/** The deploying machine's paths mean nothing where the app runs. */
function withoutFolders({ label, overlay, ...rest }: ConfigSource): ConfigSource {
  const renamed = overlay && { overlay: { ...overlay, label: path.basename(overlay.label) } };
  return { ...rest, label: path.basename(label), ...renamed };
}

/** Writes the artifact as the folder `dir`. */
export async function makeRelease(
  sources: AppSources,
  { target, dir, note }: { target: string; dir: string; note(text: string): void },
): Promise<Release> {
  const { project, outline } = sources;
  const processConfig = readWithoutVariables(project.source, target, outline);
  const artifact = await writeArtifact(sources, dir, note);
  const wiring = await probe(
    {
      codeDir: path.join(dir, CODE_FOLDER),
      system: processConfig.system,
      settings: { source: project.source, target },
    },
    { packageDir: path.join(dir, PACKAGE_IN_ARTIFACT), cwd: path.join(dir, readManifest(dir).root) },
  );
  const source = withoutFolders(project.source);
  const version = createHash("sha256")
    .update(`${artifact.hash}\0${fullText(source)}`)
    .digest("hex")
    .slice(0, 8);
  const [graph, listeners] = [new Map(wiring.graph), new Map(wiring.listeners)];
  const { migrations } = wiring;
  return { ...processConfig, app: project.name, version, source, artifact, graph, listeners, migrations };
}
