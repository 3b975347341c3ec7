// The generator's request and result types. This file does not load the compiler.
import path from "node:path";
import type { AppOutline } from "../config/grpc-config.js";
import type { Project } from "../config/project.js";
import type { CompileJob } from "./compile/compiled-app.js";

export interface GeneratorJob {
  /** The folder of the project's main config file, which holds proto/. */
  readonly root: string;
  readonly entry: string;
  /** What other programs may call. If this is undefined, only weaver.gen.ts is compared. */
  readonly expose?: readonly string[];
  /** Writes nothing, and only finds the stale files. */
  readonly check?: boolean;
  readonly allowBreaking?: boolean;
  /** Runs the compiler even if the output is known to be up to date. */
  readonly force?: boolean;
  /**
   * For edits that may be temporary. The lock is not written, so no number is reserved, and a breaking
   * change gives only a note. The next run that is not provisional still refuses the change.
   */
  readonly provisional?: boolean;
}

export interface GeneratorResult {
  readonly outline: AppOutline;
  readonly notes: readonly string[];
  /** Likely mistakes. Every command shows them until they are fixed. */
  readonly warnings: readonly string[];
  /** The user's files that the output depends on. */
  readonly sources: readonly string[];
  /** The files that were written or removed. With `check`, the files that would have been. */
  readonly changed: readonly string[];
}

/** A project whose generated files are up to date. */
export interface AppSources {
  readonly project: Project;
  readonly outline: AppOutline;
}

/** `freeze` compiles an app, and links it to run on this machine. */
export type GeneratorRequest =
  | { readonly kind: "generate"; readonly job: GeneratorJob }
  | { readonly kind: "compile" | "freeze"; readonly job: CompileJob };

export function generatedFile(entry: string): string {
  return path.join(path.dirname(entry), "weaver.gen.ts");
}

export function lockFileIn(root: string): string {
  return path.join(root, "proto", "weaver.lock.json");
}
