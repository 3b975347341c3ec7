import type { Scope } from "../component/scope.js";
import type { Limits } from "../config/limits.js";
import type { CallObserver } from "../telemetry/calls.js";
import type { DeadlineQueue } from "./deadline-queue.js";
import type { Clock, Random } from "./platform.js";
import type { Program } from "./program.js";

/** The dependencies and state that all parts of one Runtime share. */
export interface RuntimeContext {
  readonly program: Program;
  readonly limits: Limits;
  readonly clock: Clock;
  readonly random: Random;
  readonly deadlines: DeadlineQueue;
  /** The scope of this replica's code when it serves no call. */
  readonly root: Scope;
  readonly observer?: CallObserver | undefined;
  /** See `RuntimeOptions.slowCreateMs`. */
  readonly slowCreateMs?: number | undefined;
  /** Whether calls give the app's OpenTelemetry SDK no spans, and carry none of its context. */
  readonly ignoresSdk: boolean;
  /** The runtime has stopped and closed its connections, so no call should wait for a replica. */
  closed: boolean;
  warn(component: string, problem: string): void;
}
