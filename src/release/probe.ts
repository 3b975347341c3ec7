// Learns an app's call graph and listeners by loading its code in a process that creates no component.
import { fork } from "node:child_process";
import { entryScript } from "../component/entry-scripts.js";
import { codeOptions } from "../component/frozen-code.js";
import { UserError } from "../component/user-error.js";
import type { Config } from "../config/config.js";
import type { ConfigSource, Environment } from "../config/config-value.js";
import { type Project, packageDirOf } from "../config/project.js";
import type { SystemComponent } from "../config/system-components.js";
import { freezeProject } from "../generate/run-generator.js";
import type { Wiring } from "../replica/wiring.js";
import { inScratchDir } from "./scratch-dir.js";
import { writeCode } from "./stored-code.js";

const LOAD_TIMEOUT_MS = 60_000;

export interface ProbeRequest {
  readonly codeDir: string;
  readonly system: readonly SystemComponent[];
  /** If set, the components' settings in this config are checked, as far as is possible without variables. */
  readonly settings?: { readonly source: ConfigSource; readonly target: string };
}

export interface ProbeResponse {
  readonly wiring?: Wiring;
  readonly problem?: string;
}

interface ProbeProcess {
  /** The copy of weaver-ts that the code imports. */
  readonly packageDir: string;
  readonly cwd: string;
  readonly env?: Environment;
}

export function probe(request: ProbeRequest, { packageDir, cwd, env }: ProbeProcess): Promise<Wiring> {
  const child = fork(entryScript("probe", packageDir), {
    cwd,
    env,
    execArgv: codeOptions(request.codeDir),
    stdio: ["ignore", "ignore", "inherit", "ipc"],
    timeout: LOAD_TIMEOUT_MS,
    killSignal: "SIGKILL",
  });
  return new Promise((resolve, reject) => {
    let response: ProbeResponse = {};
    child.on("error", reject).on("message", (message: { weaver?: ProbeResponse } | null) => {
      response = message?.weaver ?? response;
    });
    child.on("close", (code, signal) => {
      const how = child.killed
        ? `had not loaded after ${LOAD_TIMEOUT_MS / 1000}s`
        : `ended its process (${signal ?? `exit code ${code}`})`;
      const problem = `The app's code ${how} when it was loaded here, to read its refs and listeners. Move what needs the real environment from the top level into create.`;
      if (response.wiring) resolve(response.wiring);
      else reject(new UserError(response.problem ?? problem));
    });
    child.send(request);
  });
}

/** Probes a project in its own folder. */
export async function probeProject(project: Project, { system, env }: Config): Promise<Wiring> {
  const code = await freezeProject(project);
  return inScratchDir((codeDir) => {
    writeCode(codeDir, code);
    return probe(
      { codeDir, system },
      { packageDir: packageDirOf(project), cwd: project.root, env: { ...process.env, ...env } },
    );
  });
}
