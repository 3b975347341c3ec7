import { packageDirOf } from "../../config/project.js";
import type { AppSources } from "../../generate/job.js";
import type { FrozenCode } from "../../replica/plan.js";
import { IN_PLACE, packageLinks } from "./layout.js";
import { link } from "./link.js";

/** The frozen copy of an app that runs on this machine, beside its project. */
export function localCode({ project, compiled }: AppSources): FrozenCode {
  return { files: link(compiled, IN_PLACE, packageDirOf(project)), links: packageLinks(compiled) };
}
