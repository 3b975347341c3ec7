// Makes a new app from the files under template/.
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { diskFullProblem, isDiskFull } from "../../component/disk.js";
import { PACKAGE_DIR } from "../../component/entry-scripts.js";
import { messageOf, UserError } from "../../component/user-error.js";
import { displayPath } from "../../config/project.js";

const TEMPLATE = path.join(PACKAGE_DIR, "template");

interface Manifest {
  name: string;
  version: string;
  files: string[];
  dependencies: Record<string, string>;
  devDependencies: Record<string, string>;
}

const ownManifest: Manifest = require(path.join(PACKAGE_DIR, "package.json"));
/** This package is not on a registry, so each new app gets a copy of the version that created it. */
const TARBALL = `vendor/${ownManifest.name}-${ownManifest.version}.tgz`;

/** Writes the app's files. If any but the editor's already exists, writes nothing and throws. */
export function writeApp(dir: string): void {
  const files = appFiles(nameFor(dir));
  // The folder may be open in an editor already. The editor's files are the user's own.
  for (const file of files.keys())
    if (file.startsWith(".vscode") && fs.existsSync(path.join(dir, file))) files.delete(file);
  const existing = [...files.keys(), TARBALL].filter((file) => fs.existsSync(path.join(dir, file)));
  if (existing.length > 0) {
    const guide = displayPath(path.join(PACKAGE_DIR, "docs/adoption.md"));
    throw new UserError(
      `${dir} already has ${existing.join(", ")}. Name a new folder: weaver init my-app\nTo add weaver-ts to an existing app, see ${guide}.`,
    );
  }
  try {
    fs.mkdirSync(dir, { recursive: true });
    files.set(TARBALL, packOwnPackage());
    for (const [file, content] of files) {
      fs.mkdirSync(path.dirname(path.join(dir, file)), { recursive: true });
      fs.writeFileSync(path.join(dir, file), content, { flag: "wx" });
    }
  } catch (error) {
    if (error instanceof UserError) throw error;
    if (isDiskFull(error)) throw new UserError(diskFullProblem(dir));
    throw new UserError(
      `Cannot make an app in ${dir}: ${messageOf(error)}. Name a folder that you can write to.`,
    );
  }
}

/** Installs the app's dependencies. */
export function installApp(dir: string): void {
  const advice = `The app's files are written. Run "npm install" in ${dir} once that is put right.`;
  npm(["install", "--include=dev", "--no-audit", "--no-fund"], dir, advice);
}

/** A name that suits both npm and the config. */
function nameFor(dir: string): string {
  const words = path
    .basename(dir)
    .normalize("NFKD")
    .replace(/\p{M}/gu, "")
    .toLowerCase()
    .match(/[a-z0-9]+/g);
  return words?.join("-").slice(0, 64) ?? "app";
}

function appFiles(name: string): Map<string, string | Buffer> {
  const manifest = {
    name,
    private: true,
    type: "module",
    scripts: {
      start: "weaver run",
      dev: "weaver dev",
      deploy: "weaver deploy",
      test: "weaver generate && tsc && vitest run",
    },
    dependencies: { [ownManifest.name]: `file:${TARBALL}` },
    devDependencies: {
      "@types/node": ownManifest.dependencies["@types/node"],
      typescript: ownManifest.dependencies.typescript,
      vitest: ownManifest.devDependencies.vitest,
    },
  };
  const files = new Map<string, string | Buffer>([
    ["package.json", `${JSON.stringify(manifest, null, 2)}\n`],
  ]);
  for (const file of fs.readdirSync(TEMPLATE, { recursive: true, encoding: "utf8" })) {
    if (!fs.statSync(path.join(TEMPLATE, file)).isFile()) continue;
    const text = fs.readFileSync(path.join(TEMPLATE, file), "utf8").replaceAll("{{name}}", name);
    // npm leaves a file named .gitignore out of a package.
    files.set(file === "gitignore" ? ".gitignore" : file, text);
  }
  return files;
}

/**
 * Packs a copy that has no scripts: npm 10 always runs `prepare`, and an installed copy of this package
 * cannot be built.
 */
function packOwnPackage(): Buffer {
  const copy = fs.mkdtempSync(path.join(tmpdir(), "weaver-init-"));
  try {
    for (const name of [...ownManifest.files, "README.md", "LICENSE"]) {
      const source = path.join(PACKAGE_DIR, name);
      if (fs.existsSync(source)) fs.cpSync(source, path.join(copy, name), { recursive: true });
    }
    fs.writeFileSync(
      path.join(copy, "package.json"),
      JSON.stringify({ ...ownManifest, scripts: undefined }, null, 2),
    );
    npm(["pack", "--loglevel=error", "--pack-destination=."], copy, "No file was written.");
    return fs.readFileSync(path.join(copy, path.basename(TARBALL)));
  } finally {
    fs.rmSync(copy, { recursive: true, force: true });
  }
}

function npm(args: string[], cwd: string, advice: string): void {
  const shell = process.platform === "win32";
  const { status, error, stderr } = spawnSync("npm", args, { cwd, shell, encoding: "utf8" });
  if (error) throw new UserError(`Cannot run npm (${error.message}). Is it on the PATH? ${advice}`);
  if (status !== 0) throw new UserError(`${stderr.trim()}\n\n"npm ${args[0]}" failed. ${advice}`);
}
