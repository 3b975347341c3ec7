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
export type { App } from "./runtime/app.js";
