// `--dry-run --out DIR`: writes everything that a pipeline needs to build the image and apply the
// manifests.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import path from "node:path";
import { parseAllDocuments, stringify } from "yaml";
import { writeFileSync } from "../../component/disk.js";
import { messageOf, UserError } from "../../component/user-error.js";
import { displayPath } from "../../config/project.js";
import type { AppSources } from "../../generate/job.js";
import type { Identity } from "../../grpc/identity.js";
import { IGNORE_FILE } from "../../release/artifact/assets.js";
import { issueIdentities } from "../../release/identities.js";
import type { Release } from "../../release/release.js";
import type { Reporter, TargetApp } from "../deploy-target.js";
import { quoteWord } from "../tool.js";
import { buildArguments, CONTEXT_ARTIFACT, writeBuildContext } from "./image.js";
import { readDestination } from "./kube-config.js";
import { APPLY } from "./kubectl.js";
import { manifestsOf } from "./manifests.js";
import { ANNOTATIONS, LABELS, label } from "./names.js";
import type { KubeObject } from "./objects.js";
import { KEY_FILES } from "./pod.js";

const FILES = { keys: "keys.yaml", migrate: "migrate.yaml", app: "app.yaml", services: "services.yaml" };
/**
 * The folder's .weaverignore. It keeps the folder out of the next artifact, and marks it as safe to
 * overwrite.
 */
const MARKER = '# Written by "weaver deploy --dry-run".\n*\n';

/**
 * Argo CD applies a wave once the wave before it is healthy, and a Job is healthy once it has completed. The
 * Jobs are not hooks, because a hook runs at every sync.
 */
const WAVES = { migrations: -1, workloads: 0, commit: 1 };

function inWave(wave: number, objects: readonly KubeObject[]): KubeObject[] {
  const annotations = {
    "argocd.argoproj.io/sync-wave": String(wave),
    // The old version serves until the last wave is healthy.
    "argocd.argoproj.io/sync-options": "PruneLast=true",
  };
  return objects.map((object) => ({
    ...object,
    metadata: { ...object.metadata, annotations: { ...annotations, ...object.metadata.annotations } },
  }));
}

/** Kubernetes reads YAML 1.1, in which a bare `no` or `1e5` is not text. */
function toYaml(objects: readonly KubeObject[]): string {
  const options = { version: "1.1", aliasDuplicateObjects: false, lineWidth: 0 } as const;
  return objects.map((object) => `---\n${stringify(object, options)}`).join("");
}

function prepareOutputDir(dir: string): void {
  const markerFile = path.join(dir, IGNORE_FILE);
  try {
    mkdirSync(dir, { recursive: true });
  } catch (error) {
    throw new UserError(`--out ${displayPath(dir)} cannot be made a folder: ${messageOf(error)}`);
  }
  const isOurs = existsSync(markerFile) && readFileSync(markerFile, "utf8").replaceAll("\r", "") === MARKER;
  if (!isOurs && readdirSync(dir).some((name) => name !== ".git")) {
    throw new UserError(`--out ${displayPath(dir)} has other files in it. Give a new or empty folder.`);
  }
  writeFileSync(markerFile, MARKER);
  writeFileSync(path.join(dir, ".gitignore"), `/${FILES.keys}\n/${CONTEXT_ARTIFACT}/\n`);
  rmSync(path.join(dir, CONTEXT_ARTIFACT), { recursive: true, force: true });
}

/**
 * The keys that an earlier run wrote for this version. They are reused, because the Secrets are immutable.
 */
function writtenIdentities(dir: string, { version, groups }: Release): Record<string, Identity> | undefined {
  const file = path.join(dir, FILES.keys);
  const secrets = parseAllDocuments(existsSync(file) ? readFileSync(file, "utf8") : "").map((document) =>
    document.toJS(),
  );
  const identities = secrets
    .filter((secret) => secret?.metadata?.labels?.[LABELS.release] === version)
    .map(({ data }): Identity => {
      const read = (name: string): string => Buffer.from(data?.[name] ?? "", "base64").toString();
      return { ca: read(KEY_FILES.ca), certificate: read(KEY_FILES.certificate), key: read(KEY_FILES.key) };
    })
    .filter(({ certificate }) => certificate.startsWith("-----BEGIN"));
  if (identities.length !== groups.length) return undefined;
  return Object.fromEntries(groups.map(({ name }, index) => [name, identities[index] as Identity]));
}

/** Writes the folder, and returns a message with the commands that deploy it. */
export async function exportTo(
  dir: string,
  app: TargetApp,
  sources: AppSources,
  { note }: Reporter,
): Promise<string> {
  const { namespace, context } = readDestination(app.document.child(app.target));
  prepareOutputDir(dir);
  const buildContext = await writeBuildContext(dir, app, { ...sources, note });
  const { release, config, image } = buildContext;
  const identities = writtenIdentities(dir, release) ?? (await issueIdentities(release.groups));
  const input = { ...buildContext, namespace, id: release.version, identities, isGitOps: true };
  const { keys, migrations, jobReaderRole, workloads, singletons, listenerObjects, activation } =
    manifestsOf(input);
  const jobs = migrations.map(({ job }) => job);
  const write = (name: string, wave: number, objects: readonly KubeObject[], mode?: number): void => {
    rmSync(path.join(dir, name), { force: true });
    if (objects.length > 0) writeFileSync(path.join(dir, name), toYaml(inWave(wave, objects)), { mode });
  };
  write(FILES.keys, WAVES.migrations, keys, 0o600);
  write(FILES.migrate, WAVES.migrations, [...jobReaderRole, ...jobs]);
  write(FILES.app, WAVES.workloads, [...workloads, ...singletons]);
  write(FILES.services, WAVES.commit, [...listenerObjects, activation]);
  const shown = (name = ""): string => quoteWord(displayPath(path.join(dir, name)));
  const builder = config.builder ?? "docker";
  // The namespace is in the manifests, but the context cannot be.
  const contextFlags = context ? ["--context", quoteWord(context)] : [];
  const apply = ["kubectl", ...APPLY, ...contextFlags].join(" ");
  const kubectl = (...args: string[]): string =>
    ["kubectl", ...args, ...contextFlags, ...(namespace ? ["--namespace", namespace] : [])].join(" ");
  const applyFiles = (...names: string[]): string =>
    `${apply} --force-conflicts ${names.map((name) => `-f ${shown(name)}`).join(" ")}`;
  const waits = migrations.map(({ job, timeoutMs }) =>
    kubectl(
      "wait --for=condition=Complete",
      `--timeout=${Math.ceil(timeoutMs / 1000)}s`,
      `job/${job.metadata.name}`,
    ),
  );
  const pods = `pods -l ${LABELS.app}=${label([release.app])},${LABELS.release}=${release.version}`;
  return [
    `Wrote ${displayPath(dir)}. Its ${FILES.keys} is secret. To deploy it:`,
    [builder, ...buildArguments(shown(), buildContext)].join(" "),
    ...(config.repo ? [`${builder} push ${image}`] : []),
    ...(jobs.length > 0
      ? [applyFiles(FILES.keys, FILES.migrate), ...waits, applyFiles(FILES.app)]
      : [applyFiles(FILES.keys, FILES.app)]),
    // Without --force-conflicts, so that the cluster refuses to overwrite another manager's Service or
    // Ingress.
    `${apply} -f ${shown(FILES.services)}   # once the pods are ready`,
    `${kubectl("annotate --overwrite", pods, `${ANNOTATIONS.active}=true`)}   # so that onActive starts at once`,
  ].join("\n  ");
}
