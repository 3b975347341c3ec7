// Native add-ons are shipped as they are installed, so they must be built for the machine that will run
// them.
import { throwProblems } from "../../component/user-error.js";

/** One compiled .node file. */
export interface Addon {
  /** The package that loads the add-on, or the add-on's path if it is the project's own file. */
  readonly owner: string;
  /** As in `process.platform` and `process.arch`. */
  readonly platform: string;
  readonly arch: string | undefined;
  /** The `process.versions.modules` that the add-on requires. Undefined for an add-on that uses Node-API. */
  readonly abi: string | undefined;
}

export interface Machine {
  readonly platform: string;
  readonly arch: string;
  readonly abi: string | undefined;
}

/** By the `e_machine` of an ELF header, and by the `cputype` of a Mach-O header. */
const ELF_ARCHS: Record<number, string> = { 3: "ia32", 21: "ppc64", 40: "arm", 62: "x64", 183: "arm64" };
const MACH_ARCHS: Record<number, string> = { 16777223: "x64", 16777228: "arm64" };
/** The magic numbers of Mach-O files: 64-bit, 32-bit and universal. */
const MACH_MAGIC = /^(c[ef]faedfe|cafebab[ef])$/;
/** Optional dependencies that are installed on macOS and not needed on other systems. */
export const OPTIONAL = ["fsevents"];

/** Returns undefined for a file that ends in .node but is not an add-on, such as Dockerfile.node. */
export function readAddon(owner: string, bytes: Buffer): Addon | undefined {
  const magic = bytes.length > 20 ? bytes.toString("hex", 0, 4) : "";
  const abi = /node_register_module_v(\d+)/.exec(bytes.toString("latin1"))?.[1];
  if (magic === "7f454c46") return { owner, platform: "linux", arch: ELF_ARCHS[bytes.readUInt16LE(18)], abi };
  if (magic.startsWith("4d5a")) return { owner, platform: "win32", arch: undefined, abi };
  if (!MACH_MAGIC.test(magic)) return undefined;
  const arch = magic === "cffaedfe" ? MACH_ARCHS[bytes.readUInt32LE(4)] : undefined;
  return { owner, platform: "darwin", arch, abi };
}

/** Fails for each package that has add-ons, none of which `machine` can load. `where` names the machine. */
export function checkAddons(addons: readonly Addon[], machine: Machine, where: string): void {
  const isBuiltFor = ({ platform, arch = machine.arch }: Addon): boolean =>
    platform === machine.platform && arch === machine.arch;
  const fits = (addon: Addon): boolean =>
    isBuiltFor(addon) && (!addon.abi || !machine.abi || addon.abi === machine.abi);
  const owners = new Set(addons.map(({ owner }) => owner).filter((owner) => !OPTIONAL.includes(owner)));
  throwProblems(
    [...owners].flatMap((owner) => {
      const own = addons.filter((addon) => addon.owner === owner);
      if (own.some(fits)) return [];
      const { platform, arch = "any", abi } = own.find(isBuiltFor) ?? (own[0] as Addon);
      return own.some(isBuiltFor)
        ? `${owner} has a native add-on for Node's ABI ${abi}, but the Node of ${where} has ABI ${machine.abi}. Use the same major version of Node in both places.`
        : `${owner} has a native add-on for ${platform}-${arch}, but ${where} is ${machine.platform}-${machine.arch}. Install the dependencies and deploy on a machine of that kind, such as your CI.`;
    }),
  );
}
