// The framework's spans, as the app's SDK gets them.
import * as otel from "@opentelemetry/api";
import { VERSION } from "../../component/version.js";
import { parseBaggage } from "../traces/baggage.js";
import { FRAMEWORK_SCOPE, failSpan, type SpanStart } from "../traces/span.js";
import { propagator } from "../traces/trace-context.js";
import { runInSdkContext, sdkContexts } from "./context.js";
import { sdk } from "./registry.js";

/** Returns a function that gets the SDK's tracer of that name, once the app has a tracer provider. */
export function sdkTracer(
  ...name: Parameters<otel.TracerProvider["getTracer"]>
): () => otel.Tracer | undefined {
  let provider: otel.TracerProvider | undefined;
  let tracer: otel.Tracer | undefined;
  return () => {
    const { trace } = sdk();
    if (trace !== provider) [provider, tracer] = [trace, trace?.getTracer(...name)];
    return tracer;
  };
}

const frameworkTracer = sdkTracer(FRAMEWORK_SCOPE, VERSION);

/** The SDK's span of a call or request, and the context in which its code runs. */
export class SdkSpan {
  /** Undefined once it has ended, and if the SDK has no tracer provider. */
  span: otel.Span | undefined;
  private readonly context: otel.Context;

  /** Starts a child of the SDK's active span. */
  static child(start: SpanStart): SdkSpan {
    return new SdkSpan(sdkContexts()?.active() ?? otel.ROOT_CONTEXT, start);
  }

  /**
   * Starts the span of work that came from another process with `headers`, in a context of its own.
   * `baggage` is set in that context whether or not the SDK's propagator reads baggage.
   */
  static served(start: () => SpanStart, headers: object, baggage?: unknown): SdkSpan | undefined {
    const contexts = sdkContexts();
    if (!contexts) return undefined;
    const reader = sdk().propagation ?? propagator;
    let context = reader.extract(otel.ROOT_CONTEXT, headers, otel.defaultTextMapGetter);
    const entries = parseBaggage(baggage);
    if (entries) context = otel.propagation.setBaggage(context, entries);
    // Enter the context first, because a context manager may add to it, and a tracer may read the active one.
    return contexts.with(context, () => SdkSpan.child(start()));
  }

  private constructor(parent: otel.Context, { name, kind, attributes, component }: SpanStart) {
    const options = { kind, attributes: { ...attributes, "weaver.component": component } };
    this.span = frameworkTracer()?.startSpan(name, options, parent);
    this.context = this.span ? otel.trace.setSpan(parent, this.span) : parent;
  }

  run<T>(fn: () => T): T {
    return runInSdkContext(this.context, fn);
  }

  /** Runs a call, and ends the span when the call settles. */
  async runToEnd<T>(call: () => Promise<T>): Promise<T> {
    try {
      return await this.run(call);
    } catch (error) {
      this.fail(error);
      throw error;
    } finally {
      this.end();
    }
  }

  fail(error: unknown): void {
    if (this.span) failSpan(this.span, error);
  }

  end(): void {
    this.span?.end();
    this.span = undefined;
  }
}

/** Runs `fn` in the context of `span`, if there is one. */
export function runInSdkSpan<T>(span: SdkSpan | undefined, fn: () => T): T {
  return span ? span.run(fn) : fn();
}
