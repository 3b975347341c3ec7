// One process's traces. The active span lives in the Scope that the call path carries anyway, so
// tracing needs no AsyncLocalStorage of its own, and a request that is not traced has no span at all.
import * as otel from "@opentelemetry/api";
import { currentScope, runInScope } from "../../component/scope.js";
import type { Sampling } from "../../config/telemetry-config.js";
import { sdkContexts } from "../sdk/context.js";
import { sdkTracer } from "../sdk/span.js";
import { parseBaggage } from "./baggage.js";
import { newSampler, type Sampler } from "./sampler.js";
import { clockOrigin, type LocalTrace, randomId, Span, type SpanStart } from "./span.js";
import type { SpanRecord } from "./span-record.js";
import { isSampled } from "./trace-context.js";

const MAX_SPANS_PER_LOCAL_TRACE = 1000;
/** Spans that end while this many wait for the next report are dropped. */
const MAX_UNREPORTED = 4096;
const NO_SPAN = otel.trace.wrapSpanContext(otel.INVALID_SPAN_CONTEXT);
const NOOP_TRACER = new otel.ProxyTracerProvider().getTracer("");
/** Marks the context of a request that has baggage and is not traced. */
const UNTRACED = otel.createContextKey("weaver-ts untraced request");

export function contextOf(span: otel.Span, outer?: otel.Context | null): otel.Context {
  return otel.trace.setSpan(outer ?? otel.ROOT_CONTEXT, span);
}

/** The value of `Scope.trace` for a request or call from another process, given its baggage header. */
export function servedContext(span: otel.Span | undefined, header: unknown): otel.Context | null {
  const baggage = parseBaggage(header);
  if (!baggage) return span ? contextOf(span) : null;
  return otel.propagation.setBaggage(
    span ? contextOf(span) : otel.ROOT_CONTEXT.setValue(UNTRACED, true),
    baggage,
  );
}

/** Runs `fn` with `context` as the framework's trace context. */
export function runInTrace<T>(context: otel.Context, fn: () => T): T {
  return runInScope(currentScope().withTrace(context), fn);
}

/** The context in which the framework records an app's span that was started in `given`. */
function parentContext(given: otel.Context | undefined): otel.Context {
  return given && given !== sdkContexts()?.active() ? given : (currentScope().trace ?? otel.ROOT_CONTEXT);
}

/**
 * Returns a span that propagates the trace as not sampled. W3C requires a new span id whenever the
 * sampled flag changes.
 */
function unsampled(ids: otel.SpanContext): otel.Span {
  const spanId = isSampled(ids) ? randomId(16) : ids.spanId;
  return otel.trace.wrapSpanContext({ ...ids, spanId, traceFlags: otel.TraceFlags.NONE, isRemote: false });
}

export class Tracing implements otel.TracerProvider {
  private unreported: SpanRecord[] = [];
  /** For the user's spans that belong to no request. */
  private readonly backgroundSampler: Sampler;

  constructor(readonly sampling: Sampling) {
    this.backgroundSampler = newSampler(sampling);
  }

  /**
   * Starts the span of an inbound request. Returns undefined if the request is not sampled and has no
   * `parent` to propagate.
   */
  startEntrySpan(
    sampler: Sampler,
    parent: otel.SpanContext | undefined,
    start: () => SpanStart,
  ): otel.Span | undefined {
    if (sampler(parent)) return this.startRecordingSpan(start(), parent, this.newLocalTrace());
    return parent && unsampled(parent);
  }

  /** Starts a child span of `parent`, and follows the parent's sampling decision. */
  startChildSpan(parent: otel.Span, start: SpanStart): otel.Span {
    const ids = parent.spanContext();
    if (!isSampled(ids)) return ids.isRemote ? unsampled(ids) : parent;
    if (!(parent instanceof Span)) return this.startRecordingSpan(start, ids, this.newLocalTrace());
    if (parent.localTrace.spansLeft-- <= 0) return unsampled(ids);
    const component = start.component ?? parent.start.component;
    return this.startRecordingSpan({ ...start, component }, ids, parent.localTrace);
  }

  /** The tracer hands over to the SDK's as soon as the app registers a tracer provider. */
  getTracer(scope: string, scopeVersion?: string, options?: otel.TracerOptions): otel.Tracer {
    const [own, ofSdk] = [this.ownTracer(scope, scopeVersion), sdkTracer(scope, scopeVersion, options)];
    return {
      startSpan: (...args) => (ofSdk() ?? own).startSpan(...args),
      startActiveSpan(...args: unknown[]) {
        const tracer = ofSdk() ?? own;
        return Reflect.apply(tracer.startActiveSpan, tracer, args);
      },
    };
  }

  private ownTracer(scope: string, scopeVersion?: string): otel.Tracer {
    const startSpan: otel.Tracer["startSpan"] = (name, options, given) => {
      const context = parentContext(given);
      const start = { ...options, name, scope, scopeVersion };
      const parent = options?.root ? undefined : otel.trace.getSpan(context);
      const ids = parent?.spanContext();
      // A parent that the user extracted, for example from a queue's message, has not been through a
      // sampler yet.
      if (ids?.isRemote) return this.startEntrySpan(this.backgroundSampler, ids, () => start) ?? NO_SPAN;
      if (parent) return this.startChildSpan(parent, start);
      if (!options?.root && (currentScope().trace === null || context.getValue(UNTRACED))) return NO_SPAN;
      return this.startEntrySpan(this.backgroundSampler, undefined, () => start) ?? NO_SPAN;
    };
    const startActiveSpan = (name: string, ...rest: unknown[]): unknown => {
      const fn = rest.pop() as (span: otel.Span) => unknown;
      const [options = {}, given] = rest as [otel.SpanOptions?, otel.Context?];
      const span = startSpan(name, options, given);
      const run = (): unknown => runInTrace(contextOf(span, parentContext(given)), () => fn(span));
      // An SDK with no tracer provider must find in its context what the API alone would put there.
      const sdkContext = sdkContexts()?.active();
      return sdkContext ? NOOP_TRACER.startActiveSpan(name, options, given ?? sdkContext, run) : run();
    };
    return { startSpan, startActiveSpan } as otel.Tracer;
  }

  takeSpans(): SpanRecord[] {
    const spans = this.unreported;
    this.unreported = [];
    return spans;
  }

  private startRecordingSpan(
    start: SpanStart,
    parent: otel.SpanContext | undefined,
    localTrace: LocalTrace,
  ): Span {
    const ids = {
      traceId: parent?.traceId ?? randomId(32),
      spanId: randomId(16),
      traceFlags: otel.TraceFlags.SAMPLED,
      traceState: parent?.traceState,
    };
    return new Span(localTrace, ids, parent?.spanId, start);
  }

  private newLocalTrace(): LocalTrace {
    const ended = (span: SpanRecord): void =>
      void (this.unreported.length < MAX_UNREPORTED && this.unreported.push(span));
    return { spansLeft: MAX_SPANS_PER_LOCAL_TRACE, originMs: clockOrigin(), ended };
  }
}

/** Keeps OpenTelemetry's active context in the current Scope, until the app has an SDK. */
export const contextManager: otel.ContextManager = {
  active: () => sdkContexts()?.active() ?? currentScope().trace ?? otel.ROOT_CONTEXT,
  with(context, fn, thisArg, ...args) {
    const contexts = sdkContexts();
    if (contexts) return contexts.with(context, fn, thisArg, ...args);
    return runInTrace(context, () => fn.apply(thisArg as ThisParameterType<typeof fn>, args));
  },
  bind<T>(context: otel.Context, target: T): T {
    const bound = (fn: (...args: unknown[]) => unknown) =>
      Object.defineProperty(
        function (this: unknown, ...args: unknown[]) {
          return contextManager.with(context, fn, this, ...args);
        },
        "length",
        { value: fn.length },
      );
    if (typeof target === "function") return bound(target as () => unknown) as T;
    const emitter = Object(target) as { emit?: () => unknown };
    if (typeof emitter.emit === "function") emitter.emit = bound(emitter.emit);
    return target;
  },
  enable: () => contextManager,
  disable: () => contextManager,
};
