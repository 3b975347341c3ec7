import type { ConnectedApp, ConnectOptions } from "./grpc/connect.js";
import type { RunningApp, StartOptions } from "./replica/start.js";
import type { App } from "./runtime/app.js";

export { codec, type ValueCodec as Codec } from "./component/codec.js";
export {
  type Client,
  type Component,
  type CreateContext,
  component,
  type Interceptor,
  type MethodOptions,
  type MigrateContext,
  type RouteKey,
} from "./component/component.js";
export { type CallContext, type ContextOptions, context, withContext } from "./component/context.js";
export {
  type Reason as RemoteCallReason,
  RemoteCallError,
  type Status as StatusName,
  StatusError,
} from "./component/errors.js";
export { type External, external } from "./component/external.js";
export { HEALTHZ_PATH, type Listener } from "./component/listener.js";
export type { Float32, Int32, Uint32 } from "./component/numbers.js";
export type { ServiceImplementation } from "./component/protobuf-service.js";
export { type Settings, settings } from "./component/settings.js";
export { instrumentHandler } from "./telemetry/instrument-handler.js";
export type { App, ConnectedApp, ConnectOptions, RunningApp, StartOptions };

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
  const { configure, start } = await import("./replica/start.js");
  const { RUN_TARGET, TARGETS } = await import("./targets/table.js");
  const { containerBytes, memoryDefaults } = await import("./config/memory-limits.js");
  const defaults = memoryDefaults(containerBytes(), 1);
  return start(
    app,
    configure(app, options?.config ?? "", TARGETS, RUN_TARGET.name, defaults),
    options?.logger,
  );
}

/**
 * A typed client for a deployment's gRPC address. It connects at the first call, and again after a loss.
 *
 * ```ts
 * const bank = connect(app, "localhost:9000");
 * await bank.get(Bank).withdraw("alice", 10);
 * await bank.close();
 * ```
 */
export function connect(app: App, address: string, options?: ConnectOptions): ConnectedApp {
  return (require("./grpc/connect.js") as typeof import("./grpc/connect.js")).connect(app, address, options);
}
