// What is asked of the generator, and what it answers. This file loads no compiler.
import path from "node:path";
import type { Outline } from "../config/grpc-config.js";

export interface Job {
  /** The config file's folder. */
  readonly root: string;
  readonly entry: string;
  /** What other programs may call. If this is not known, only weaver.gen.ts is compared. */
  readonly expose?: readonly string[];
  /** Writes nothing, and only finds the stale files. */
  readonly check?: boolean;
  readonly allowBreaking?: boolean;
  /** Runs the compiler even if the output is known to be up to date. */
  readonly force?: boolean;
  /**
   * For edits that may not last. The lock stays as it is, so no number is reserved, and a breaking
   * change is only a note: the next run that is not provisional still refuses it.
   */
  readonly provisional?: boolean;
}

export interface Outcome {
  readonly outline: Outline;
  readonly notes: readonly string[];
  /** The user's files that the output depends on. */
  readonly sources: readonly string[];
  /** The files that were written or removed. With `check`, those that would be. */
  readonly changed: readonly string[];
}

export function generatedFile(entry: string): string {
  return path.join(path.dirname(entry), "weaver.gen.ts");
}
