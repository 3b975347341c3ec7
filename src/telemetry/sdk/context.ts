// The context of the app's OpenTelemetry SDK. It is kept apart from the framework's own trace context,
// which is in the Scope, so each has its own spans and its own sampling.
import { AsyncLocalStorage } from "node:async_hooks";
import {
  type Context,
  type ContextManager,
  isSpanContextValid,
  ROOT_CONTEXT,
  type SpanContext,
  trace,
} from "@opentelemetry/api";
import { sdk } from "./registry.js";

type ContextStore = Pick<ContextManager, "active" | "with">;

const storage = new AsyncLocalStorage<Context>();
/** For an app that has registered a tracer provider and no context manager. */
const fallbackStore: ContextStore = {
  active: () => storage.getStore() ?? ROOT_CONTEXT,
  with: (context, fn, thisArg, ...args) => storage.run(context, () => Reflect.apply(fn, thisArg, args)),
};

/** Where the SDK keeps its active context. Undefined if the app has no SDK. */
export function sdkContexts(): ContextStore | undefined {
  const { context, trace } = sdk();
  return context ?? (trace && fallbackStore);
}

/** Runs `fn` in one of the SDK's contexts, if there is one. */
export function runInSdkContext<T>(context: Context | undefined, fn: () => T): T {
  const contexts = context && sdkContexts();
  return contexts ? contexts.with(context, fn) : fn();
}

/** The ids of the SDK's active span. */
export function activeSdkSpan(): SpanContext | undefined {
  const context = sdkContexts()?.active();
  const ids = context && trace.getSpanContext(context);
  return ids && isSpanContextValid(ids) ? ids : undefined;
}
