// Writes the artifact: a folder from which Node alone can run the app, on any machine.
//
//   artifact.json   see installed.ts
//   code/           the user's code, compiled: see component/frozen-code.ts
//   app/            the project's files, where the code expects them
//   node_modules/   production dependencies and weaver-ts. It changes rarely, so it has its own hash.
import { createHash } from "node:crypto";
import { chmodSync, existsSync, mkdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import path from "node:path";
import { writeFileSync } from "../../component/disk.js";
import { AGENT_IN_ARTIFACT, ENTRY_SCRIPTS, PACKAGE_IN_ARTIFACT } from "../../component/entry-scripts.js";
import { MODULES } from "../../component/frozen-code.js";
import { VERSION } from "../../component/version.js";
import { packageDirOf, projectFolder } from "../../config/project.js";
import type { CompiledApp } from "../../generate/compile/compiled-app.js";
import type { AppSources } from "../../generate/job.js";
import { type Layout, linkedFolders, outDirLink } from "../../generate/link/layout.js";
import { link } from "../../generate/link/link.js";
import { compileProject } from "../../generate/run-generator.js";
import { unmirroredEntries } from "../mirror-links.js";
import { type Addon, readAddon } from "./addons.js";
import { ArtifactLayout, toArtifactPath } from "./artifact-layout.js";
import { assetsOf } from "./assets.js";
import { ARTIFACT_FORMAT, type ArtifactManifest, CODE_FOLDER, MANIFEST_NAME } from "./installed.js";
import { Packages } from "./packages.js";

/** An artifact's files and folders, other than node_modules. */
export const CODE_ENTRIES = [MANIFEST_NAME, CODE_FOLDER, "app"];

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
    symlinkSync(path.posix.relative(parent, target) || ".", link, "dir");
    this.hash.update(`${artifactPath}\0link\0${target}\0`);
  }

  digest(): string {
    return this.hash.copy().digest("hex").slice(0, 12);
  }
}

/** The script at AGENT_IN_ARTIFACT, which loads the ssh agent from its actual path in this release. */
function agentLauncher(): string {
  const agent = `${PACKAGE_IN_ARTIFACT}/${ENTRY_SCRIPTS.sshAgent}`;
  return `require(${JSON.stringify(path.posix.relative(path.posix.dirname(AGENT_IN_ARTIFACT), agent))});\n`;
}

function writeFrozenCopy(writer: ArtifactWriter, app: CompiledApp, layout: Layout, framework: string): void {
  for (const [name, text] of Object.entries(link(app, layout, framework)))
    writer.write(`${CODE_FOLDER}/${name}`, text);
  for (const [name, target] of Object.entries(outDirLink(app, layout)))
    writer.link(`${CODE_FOLDER}/${name}`, path.posix.join(CODE_FOLDER, name, "..", target));
  for (const source of linkedFolders(app, layout)) {
    const frozen = `${CODE_FOLDER}/${MODULES}/${source}`;
    for (const name of unmirroredEntries(writer.folder(source), writer.folder(frozen)))
      writer.link(`${frozen}/${name}`, `${source}/${name}`);
  }
}

/** Makes the folder `dir`, and writes a project's artifact in it. */
export async function writeArtifact(
  { project, outline }: AppSources,
  dir: string,
  note: (text: string) => void,
): Promise<Artifact> {
  const base = projectFolder(project);
  const framework = packageDirOf(project);
  const packages = new Packages(path.dirname(project.entry), framework);
  const compiled = await compileProject(project);
  const config = path.join(project.root, path.basename(project.source.label));
  // A module's source is shipped, so that a glob or a folder listing finds it there too.
  const assets = new Set(assetsOf(base, note, { git: true, config, sources: compiled.files }));
  const layout = new ArtifactLayout(compiled, base, assets, packages);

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
  for (const file of layout.ownFiles) writer.folder(toArtifactPath("app", base, path.dirname(file)));
  for (const file of new Set([...assets, ...layout.ownFiles.filter((file) => file.endsWith(".node"))])) {
    writer.copy(file, toArtifactPath("app", base, file), path.relative(base, file));
  }
  const manifest: ArtifactManifest = {
    format: ARTIFACT_FORMAT,
    framework: VERSION,
    app: project.name,
    root,
    outline,
  };
  writeFrozenCopy(writer, compiled, layout, framework);
  writer.write(MANIFEST_NAME, `${JSON.stringify(manifest)}\n`);
  return { dir, hash: writer.digest(), packagesHash, addons: writer.addons };
}
