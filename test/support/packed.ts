// The package as users get it, and a folder with nothing in it to install it into.
import { rmSync } from "node:fs";
import { succeed } from "./programs.js";
import { type Project, project, REPO } from "./project.js";

/** A project folder with no files and no linked packages. It is removed when the current test ends. */
export function emptyProject() {
  const empty = project();
  for (const name of ["node_modules", "package.json", "weaver.toml"]) {
    rmSync(empty.path(name), { recursive: true });
  }
  Object.assign(empty.env, {
    npm_config_prefer_offline: "true",
    npm_config_audit: "false",
    npm_config_fund: "false",
  });
  return empty;
}

/** Runs `npm pack` on the checkout as it was last built, and returns the file, which is in the project. */
export async function packInto(project: Project) {
  const args = ["pack", "--json", "--ignore-scripts", "--pack-destination", project.dir];
  return project.path(JSON.parse(await succeed("npm", args, { cwd: REPO }))[0].filename);
}
