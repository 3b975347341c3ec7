// Finds the installed packages that an app needs, and gives each a path in the artifact.
//
// The project may be installed by npm, pnpm or Yarn, or be part of a workspace. In the artifact, the
// package that the project itself resolves for a name is at node_modules/<name>. Every other package is in
// node_modules/.store, with a link from each package that depends on it. So every import resolves to the
// same package as on this machine, and each package is copied only once.
import { createHash } from "node:crypto";
import { existsSync, readFileSync, realpathSync } from "node:fs";
import path from "node:path";
import { messageOf, UserError } from "../../component/user-error.js";
import { plugAndPlayError } from "../../config/plug-and-play.js";
import { displayPath, findUpwards, isInside } from "../../config/project.js";
import { OPTIONAL } from "./addons.js";
import { assetsOf, walk } from "./assets.js";

const FRAMEWORK = "weaver-ts";
/** Build tools are shipped only if a package needs them at run time, or if the app's code imports them. */
const BUILD_TOOLS = /^(typescript|@types\/.*|@bufbuild\/buf)$/;
const FRAMEWORK_TOOLS = ["esbuild", "fast-check", "yaml", "ignore"];
const FRAMEWORK_PARTS = ["dist/src", "dist/cli", "proto"];
const TYPES = /\.d\.[cm]?ts(\.map)?$/;

type Ranges = Record<string, string>;
interface Manifest {
  name?: string;
  os?: unknown;
  cpu?: unknown;
  dependencies?: Ranges;
  optionalDependencies?: Ranges;
  peerDependencies?: Ranges;
  peerDependenciesMeta?: Record<string, { optional?: boolean }>;
}

export interface Package {
  readonly name: string;
  /** Its real folder on this machine, and its folder in the artifact. */
  readonly dir: string;
  readonly artifactPath: string;
  /** The folders of the installed packages that its package.json lists, by name. */
  readonly uses: Map<string, string>;
}

function readManifest(dir: string): Manifest {
  const file = path.join(dir, "package.json");
  try {
    return existsSync(file) ? JSON.parse(readFileSync(file, "utf8").replace(/^\ufeff/, "")) : {};
  } catch (error) {
    throw new UserError(`${displayPath(file)} cannot be read: ${messageOf(error)}`);
  }
}

function findInstalled(from: string, name: string): string | undefined {
  const dir = findUpwards(from, path.join("node_modules", name));
  return dir && realpathSync(dir);
}

export class Packages {
  readonly all = new Map<string, Package>();

  /** `from` is the folder of the app's entry file, and `framework` that of its weaver-ts. */
  constructor(
    private readonly from: string,
    private readonly framework: string,
  ) {
    if (process.versions.pnp) throw plugAndPlayError("a remote target copies the packages from node_modules");
    this.add(FRAMEWORK, framework);
    const manifest = findUpwards(from, "package.json");
    if (manifest) this.addDependencies(path.dirname(manifest), true);
  }

  /** The package that a file belongs to, whether or not it is in the artifact. */
  ownerOf(file: string): Pick<Package, "name" | "dir"> | undefined {
    const [, dir, name] = /^(.*[\\/]node_modules[\\/]((?:@[^\\/]+[\\/])?[^\\/]+))[\\/]/.exec(file) ?? [];
    if (dir && name) return { name: name.replace("\\", "/"), dir };
    if (isInside(path.join(this.framework, "dist"), file)) return this.all.get(this.framework);
    for (let at = path.dirname(file); !isInside(at, this.from); at = path.dirname(at)) {
      const { name } = readManifest(at);
      if (name) return { name, dir: at };
      if (at === path.dirname(at)) break;
    }
    return undefined;
  }

  addOwnerOf(file: string): void {
    const owner = this.ownerOf(file);
    if (owner) this.add(owner.name, owner.dir);
  }

  /**
   * The name of the package that loads the add-ons in a package. A package such as sharp has an optional
   * dependency for each platform, and loads only the one that fits.
   */
  addonOwnerOf({ name, dir }: Package): string {
    const { os, cpu } = readManifest(dir);
    if ((!os && !cpu) || OPTIONAL.includes(name)) return name;
    const choosesIt = (user: Package): boolean =>
      user.uses.get(name) === dir && name in (readManifest(user.dir).optionalDependencies ?? {});
    return [...this.all.values()].find(choosesIt)?.name ?? name;
  }

  filesOf({ dir }: Package, note: (text: string) => void): string[] {
    const isFramework = dir === this.framework;
    if (!isFramework && !dir.split(path.sep).includes("node_modules"))
      return assetsOf(dir, note, { git: false });
    const files = isFramework ? [path.join(dir, "package.json")] : [];
    for (const part of isFramework ? FRAMEWORK_PARTS : [""]) {
      walk(path.join(dir, part), true, (file, isDirectory) => {
        if (!isDirectory && !TYPES.test(file) && !(isFramework && file.endsWith(".map"))) files.push(file);
        return true;
      });
    }
    return files;
  }

  /** The symbolic links that the artifact needs: the path of each link, and its target. */
  links(): Map<string, string> {
    const links = new Map<string, string>();
    const packages = [...this.all.values()].sort((a, b) => (a.artifactPath < b.artifactPath ? -1 : 1));
    const artifactPaths = new Set(packages.map(({ artifactPath }) => artifactPath));
    for (const { name, artifactPath, uses } of packages) {
      // Hoist the package, for any package that imports it without declaring it, which may work on this
      // machine.
      const hoisted = `node_modules/${name}`;
      if (!artifactPaths.has(hoisted) && !links.has(hoisted)) links.set(hoisted, artifactPath);
      for (const [used, dir] of uses) {
        const target = this.all.get(dir)?.artifactPath;
        if (target && target !== `node_modules/${used}`)
          links.set(`${artifactPath}/node_modules/${used}`, target);
      }
    }
    return links;
  }

  private add(name: string, dir: string): Package {
    let found = this.all.get(dir);
    if (found) return found;
    const id = createHash("sha256").update(path.relative(this.from, dir)).digest("hex").slice(0, 12);
    const isTopLevel = dir === this.framework || findInstalled(this.from, name) === dir;
    const artifactPath = isTopLevel
      ? `node_modules/${name}`
      : `node_modules/.store/${id}/node_modules/${name}`;
    found = { name, dir, artifactPath, uses: new Map() };
    this.all.set(dir, found);
    for (const [used, at] of this.addDependencies(dir, false)) found.uses.set(used, at);
    return found;
  }

  /**
   * Adds the dependencies that a package needs. Returns every listed dependency that is installed, needed
   * or not.
   */
  private addDependencies(dir: string, isProject: boolean): Map<string, string> {
    const manifest = readManifest(dir);
    const { dependencies = {}, optionalDependencies = {}, peerDependencies = {} } = manifest;
    const uses = new Map<string, string>();
    for (const name of Object.keys({ ...dependencies, ...optionalDependencies, ...peerDependencies })) {
      const isPeer = !(name in dependencies) && !(name in optionalDependencies);
      const isFramework = dir === this.framework;
      const isTool =
        BUILD_TOOLS.test(name) && (isProject || isFramework || isPeer || name.startsWith("@types/"));
      const unneeded =
        isTool ||
        (isFramework && FRAMEWORK_TOOLS.includes(name)) ||
        (isPeer && manifest.peerDependenciesMeta?.[name]?.optional);
      // The supervisor and all of the app's code must share one copy of weaver-ts.
      const at = name === FRAMEWORK ? this.framework : findInstalled(dir, name);
      if (at) uses.set(name, at);
      if (at && !unneeded) this.add(name, at);
      else if (!unneeded && !isPeer && !(name in optionalDependencies)) {
        const file = displayPath(path.join(dir, "package.json"));
        throw new UserError(`${file} depends on ${name}, which is not installed. Install the dependencies.`);
      }
    }
    return uses;
  }
}
