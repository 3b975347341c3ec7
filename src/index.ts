import type { RunningApp, StartOptions } from "./deploy/start.js";
import type { App } from "./runtime/app.js";

export {
  type Client,
  type Component,
  type CreateContext,
  component,
  type Interceptor,
  type MethodOptions,
  type RouteKey,
} from "./component/component.js";
export { type CallContext, type ContextOptions, context, withContext } from "./component/context.js";
export { type Reason, RemoteCallError, type Status, StatusError } from "./component/errors.js";
export { HEALTHZ_PATH, type Listener } from "./component/listener.js";
export type { Float32, Int32, Uint32 } from "./component/numbers.js";
export { type Settings, settings } from "./component/settings.js";
export { instrumentHandler } from "./telemetry/instrument-handler.js";
export type { App, RunningApp, StartOptions };

/**
 * Runs every component of an app inside the calling process. It installs no signal handler: call
 * `stop` when the process is to end.
 *
 * ```ts
 * const running = await start(app, { config: `["bank.Store"]\nsource = "memory"` });
 * await running.get(Bank).withdraw("alice", 10);
 * await running.stop();
 * ```
 */
export async function start(app: App, options?: StartOptions): Promise<RunningApp> {
  // Loaded on demand, so that declaring a component costs next to nothing.
  return (await import("./deploy/start.js")).start(app, options);
}
