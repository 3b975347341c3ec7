// Chooses which of an app's modules go in an artifact, and gives each file that they refer to a place there.
import path from "node:path";
import { isInside } from "../../config/project.js";
import { type CompiledApp, type ResolvedImport, reachableFrom } from "../../generate/compile/compiled-app.js";
import type { Layout } from "../../generate/link/layout.js";
import type { Packages } from "./packages.js";

/** The path in the artifact of a file in `dir`, a folder that is at `artifactPath`. */
export function toArtifactPath(artifactPath: string, dir: string, file: string): string {
  // A module outside the project is only in the frozen copy, and needs a name for stack traces.
  const steps = path.relative(dir, file).split(path.sep);
  return path.posix.join(artifactPath, ...steps.map((step) => (step === ".." ? "_" : step)));
}

export class ArtifactLayout implements Layout {
  readonly rootUrl = "../";
  /** The files that the shipped modules are or import, other than those of packages. */
  readonly ownFiles: string[];
  private readonly shipped: Set<string>;

  /** `base` is the project's folder, and `assets` are the files in it that no ignore rule leaves out. */
  constructor(
    private readonly app: CompiledApp,
    private readonly base: string,
    assets: ReadonlySet<string>,
    private readonly packages: Packages,
  ) {
    const importsOf = (file: string): readonly ResolvedImport[] | undefined => {
      const compiled = app.files[file];
      return compiled?.kind === "module" ? compiled.imports : undefined;
    };
    // A module that nothing imports may be a script for developers, so its imports add no package.
    const imported = reachableFrom([app.entry, app.generated], importsOf);
    for (const file of imported) if (!this.isInProject(file)) packages.addOwnerOf(file);
    const loose = Object.keys(app.files).filter(
      (file) => assets.has(file) && app.files[file]?.kind === "module",
    );
    this.shipped = reachableFrom([...imported, ...loose], importsOf);
    this.ownFiles = [...this.shipped].filter((file) => this.place(file)?.startsWith("app/")).sort();
  }

  place(file: string): string | undefined {
    if (file in this.app.files && !this.shipped.has(file)) return undefined;
    if (this.isInProject(file)) return toArtifactPath("app", this.base, file);
    const owner = this.packages.ownerOf(file);
    if (!owner) return toArtifactPath("app", this.base, file);
    const added = this.packages.all.get(owner.dir);
    return added && toArtifactPath(added.artifactPath, added.dir, file);
  }

  findsPackage(specifier: string, dir: string): boolean {
    const at = this.packages.all.get(dir)?.artifactPath;
    return at !== undefined && `node_modules/${specifier}/`.startsWith(`${at}/`);
  }

  private isInProject(file: string): boolean {
    return (
      isInside(this.base, file) && !path.relative(this.base, file).split(path.sep).includes("node_modules")
    );
  }
}
