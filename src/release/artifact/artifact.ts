// Writes the artifact: a folder from which Node alone can run the app, on any machine.
//
//   artifact.json   see installed.ts
//   app.mjs         the user's code, bundled
//   app/            the project's other files, where the code expects them
//   node_modules/   production dependencies and weaver-ts. It changes rarely, so it has its own hash.
import { createHash } from "node:crypto";
import { chmodSync, existsSync, mkdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import path from "node:path";
import { writeFileSync } from "../../component/disk.js";
import { AGENT_IN_ARTIFACT, ENTRY_SCRIPTS, PACKAGE_IN_ARTIFACT } from "../../component/entry-scripts.js";
import { VERSION } from "../../component/version.js";
import type { AppOutline } from "../../config/grpc-config.js";
import type { Project } from "../../config/project.js";
import { packageDirOf } from "../../config/project.js";
import { bundle, stopBundler } from "../bundle/bundle.js";
import { BUNDLE_NAME } from "../bundle/bundle-files.js";
import { type Addon, readAddon } from "./addons.js";
import { assetsOf } from "./assets.js";
import { ARTIFACT_FORMAT, type ArtifactManifest, MANIFEST_NAME } from "./installed.js";
import { isInside, Packages } from "./packages.js";

/** An artifact's files and folders, other than node_modules. */
export const CODE_ENTRIES = [MANIFEST_NAME, BUNDLE_NAME, `${BUNDLE_NAME}.map`, "app"];

export interface Artifact {
  readonly dir: string;
  /** `hash` covers the whole artifact, and `packagesHash` only node_modules. */
  readonly hash: string;
  readonly packagesHash: string;
  readonly addons: readonly Addon[];
}

/** Writes files that any user can read, whatever the umask, and hashes all that it writes. */
class ArtifactWriter {
  readonly addons: Addon[] = [];
  private readonly hash = createHash("sha256");

  constructor(private readonly dir: string) {}

  folder(artifactPath: string): string {
    const dir = path.join(this.dir, artifactPath);
    if (existsSync(dir)) return dir;
    if (artifactPath !== ".") this.folder(path.posix.dirname(artifactPath));
    mkdirSync(dir);
    chmodSync(dir, 0o755);
    return dir;
  }

  write(artifactPath: string, bytes: Buffer | string, mode = 0o644): void {
    const file = path.join(this.folder(path.posix.dirname(artifactPath)), path.posix.basename(artifactPath));
    writeFileSync(file, bytes);
    chmodSync(file, mode);
    this.hash.update(`${artifactPath}\0${mode}\0${Buffer.byteLength(bytes)}\0`).update(bytes);
  }

  copy(file: string, artifactPath: string, owner: string): void {
    const bytes = readFileSync(file);
    this.write(artifactPath, bytes, statSync(file).mode & 0o100 ? 0o755 : 0o644);
    const addon = file.endsWith(".node") && readAddon(owner, bytes);
    if (addon) this.addons.push(addon);
  }

  link(artifactPath: string, target: string): void {
    const parent = path.posix.dirname(artifactPath);
    const link = path.join(this.folder(parent), path.posix.basename(artifactPath));
    symlinkSync(path.posix.relative(parent, target), link, "dir");
    this.hash.update(`${artifactPath}\0link\0${target}\0`);
  }

  digest(): string {
    return this.hash.copy().digest("hex").slice(0, 12);
  }
}

function toArtifactPath(artifactPath: string, dir: string, file: string): string {
  // A file outside the project is only in the bundle, and needs a name for stack traces.
  const steps = path.relative(dir, file).split(path.sep);
  return path.posix.join(artifactPath, ...steps.map((step) => (step === ".." ? "_" : step)));
}

/** The script at AGENT_IN_ARTIFACT, which loads the ssh agent from its actual path in this release. */
function agentLauncher(): string {
  const agent = `${PACKAGE_IN_ARTIFACT}/${ENTRY_SCRIPTS.sshAgent}`;
  return `require(${JSON.stringify(path.posix.relative(path.posix.dirname(AGENT_IN_ARTIFACT), agent))});\n`;
}

/** Makes the folder `dir`, and writes a project's artifact in it. The generated files must be up to date. */
export async function writeArtifact(
  project: Project,
  outline: AppOutline,
  dir: string,
  note: (text: string) => void,
): Promise<Artifact> {
  let base = project.root;
  while (!isInside(base, project.entry)) base = path.dirname(base);
  const framework = packageDirOf(project);
  const packages = new Packages(path.dirname(project.entry), framework);
  /** The project's own files that the bundle refers to. */
  const referencedFiles = new Set<string>();
  const locate = (file: string): string => {
    const isOwn = isInside(base, file) && !path.relative(base, file).split(path.sep).includes("node_modules");
    const owner = isOwn ? undefined : packages.addOwnerOf(file);
    if (!owner) referencedFiles.add(file);
    const artifactPath = toArtifactPath(owner?.artifactPath ?? "app", owner?.dir ?? base, file);
    return `./${artifactPath.split("/").map(encodeURIComponent).join("/")}`;
  };
  const { code, sourceMap } = await bundle(project, locate).finally(stopBundler);

  const writer = new ArtifactWriter(dir);
  for (const pkg of [...packages.all.values()].sort((a, b) => (a.artifactPath < b.artifactPath ? -1 : 1))) {
    const owner = packages.addonOwnerOf(pkg);
    for (const file of packages.filesOf(pkg, note))
      writer.copy(file, toArtifactPath(pkg.artifactPath, pkg.dir, file), owner);
  }
  for (const [artifactPath, target] of packages.links()) writer.link(artifactPath, target);
  writer.write(AGENT_IN_ARTIFACT, agentLauncher());
  const packagesHash = writer.digest();

  const root = toArtifactPath("app", base, project.root);
  writer.folder(root);
  for (const file of referencedFiles) writer.folder(toArtifactPath("app", base, path.dirname(file)));
  const addons = [...referencedFiles].filter((file) => file.endsWith(".node")).sort();
  const config = path.join(project.root, path.basename(project.source.label));
  for (const file of new Set([...assetsOf(base, note, { git: true, config }), ...addons])) {
    writer.copy(file, toArtifactPath("app", base, file), path.relative(base, file));
  }
  const manifest: ArtifactManifest = {
    format: ARTIFACT_FORMAT,
    framework: VERSION,
    app: project.name,
    root,
    outline,
  };
  writer.write(BUNDLE_NAME, code);
  writer.write(`${BUNDLE_NAME}.map`, sourceMap);
  writer.write(MANIFEST_NAME, `${JSON.stringify(manifest)}\n`);
  return { dir, hash: writer.digest(), packagesHash, addons: writer.addons };
}
