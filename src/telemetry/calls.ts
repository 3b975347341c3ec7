// The metrics and spans of component calls. A call is counted by its caller.
//
// Reading the clock twice would double the cost of a colocated call. So every colocated call is
// counted, but only a sample is timed: all calls at low rates, and a smaller share as more calls are
// made between two reports. A timed call enters the histogram once for itself and once for each untimed
// call before it.
import { type Span, SpanKind, trace } from "@opentelemetry/api";
import type { Metadata, Scope } from "../component/scope.js";
import { METHOD } from "./metrics/built-in.js";
import type { Labels } from "./metrics/metric.js";
import type { Accumulator, Registry } from "./metrics/registry.js";
import type { CarriedContext } from "./propagation.js";
import { newSampler } from "./traces/sampler.js";
import { FRAMEWORK_SCOPE, failSpan, type SpanStart } from "./traces/span.js";
import { headersOf, parseTraceparent, type TraceHeaders } from "./traces/trace-context.js";
import { contextOf, servedContext, type Tracing } from "./traces/tracing.js";

/**
 * After this many calls between two reports, every second call is timed. After twice as many, every
 * third call, and so on.
 */
const CALLS_PER_STEP = 32;

/** The parts of a method that telemetry needs. */
export interface MethodInfo {
  readonly component: string;
  readonly name: string;
  readonly fullName: string;
}

export function spanStartFor(method: MethodInfo, kind: SpanKind, component: string | undefined): SpanStart {
  const attributes = { "rpc.system": "weaver", "rpc.service": method.component, "rpc.method": method.name };
  return { name: method.fullName, scope: FRAMEWORK_SCOPE, kind, component, attributes };
}

/** The metrics of one caller's calls to one method. Colocated and remote calls have separate instances. */
export class CallStats {
  readonly calls: Accumulator;
  readonly errors: Accumulator;
  readonly latency: Accumulator;
  readonly remote: { requestBytes: Accumulator; replyBytes: Accumulator; retries: Accumulator } | undefined;
  /** The number of untimed calls since the last timed call. */
  private untimed = 0;
  /**
   * The last trace context in which a call got no recording span, because the trace was not sampled or
   * had reached its span limit. Neither can change, so later calls in that context skip tracing.
   */
  private lastUnrecorded: Scope["trace"];
  private lastUnrecordedHeaders: TraceHeaders | undefined;

  constructor(
    registry: Registry,
    private readonly tracing: Tracing,
    private readonly caller: string,
    private readonly method: MethodInfo,
    remote: boolean,
  ) {
    const labels: Labels = {
      caller,
      component: method.component,
      method: method.name,
      remote: String(remote),
    };
    this.calls = registry.accumulator(METHOD.count, labels);
    this.errors = registry.accumulator(METHOD.errors, labels);
    this.latency = registry.accumulator(METHOD.latency, labels);
    if (!remote) return;
    this.remote = {
      requestBytes: registry.accumulator(METHOD.requestBytes, labels),
      replyBytes: registry.accumulator(METHOD.replyBytes, labels),
      retries: registry.accumulator(METHOD.retries, labels),
    };
  }

  /**
   * If a colocated call needs no timing and no span, counts the call and returns true. Pass that call's
   * error, if any, to `rethrow`.
   */
  countIfUntimed(scope: Scope): boolean {
    if (scope.trace && scope.trace !== this.lastUnrecorded) return false;
    if ((this.untimed + 1) * CALLS_PER_STEP > this.calls.value) return false;
    this.untimed++;
    this.calls.value++;
    return true;
  }

  readonly rethrow = (error: unknown): never => {
    this.errors.value++;
    throw error;
  };

  /** Counts a call, starts timing it, and starts its span if the trace is sampled. */
  measure(scope: Scope): CallMeasurement {
    const weight = this.untimed + 1;
    this.untimed = 0;
    this.calls.value++;
    if (scope.trace && scope.trace === this.lastUnrecorded) {
      return new CallMeasurement(this, weight, scope, undefined, this.lastUnrecordedHeaders);
    }
    const parent = scope.trace && trace.getSpan(scope.trace);
    if (!parent) {
      if (scope.trace) [this.lastUnrecorded, this.lastUnrecordedHeaders] = [scope.trace, undefined];
      return new CallMeasurement(this, weight, scope, undefined);
    }
    const start = this.remote
      ? spanStartFor(this.method, SpanKind.CLIENT, this.caller)
      : spanStartFor(this.method, SpanKind.INTERNAL, this.method.component);
    const span = this.tracing.startChildSpan(parent, start);
    const headers = this.remote && headersOf(span.spanContext());
    if (!span.isRecording()) [this.lastUnrecorded, this.lastUnrecordedHeaders] = [scope.trace, headers];
    return new CallMeasurement(this, weight, scope.withTrace(contextOf(span, scope.trace)), span, headers);
  }
}

/** One call that is being timed. Only its first `end` or `fail` counts. */
export class CallMeasurement {
  requestBytes = 0;
  replyBytes = 0;
  private attempts = 0;
  private readonly startMs = performance.now();
  private ended = false;

  /** `scope` is the scope to make the call in. */
  constructor(
    private readonly stats: CallStats,
    private readonly weight: number,
    readonly scope: Scope,
    private readonly span: Span | undefined,
    /** The trace headers that a remote call sends to its callee. */
    readonly headers?: TraceHeaders,
  ) {}

  recordAttempt(): void {
    if (this.attempts++ === 0 || !this.stats.remote) return;
    this.stats.remote.retries.value++;
    this.span?.addEvent("retry");
  }

  end(): void {
    if (this.ended) return;
    this.ended = true;
    const { latency, remote } = this.stats;
    latency.observe((performance.now() - this.startMs) * 1000, this.weight);
    remote?.requestBytes.observe(this.requestBytes);
    remote?.replyBytes.observe(this.replyBytes);
    this.span?.end();
  }

  /** Ends the measurement as a failure, and returns `error`. */
  fail(error: unknown): unknown {
    if (this.ended) return error;
    this.stats.errors.value++;
    if (this.span) failSpan(this.span, error);
    this.end();
    return error;
  }

  /** Ends the measurement when `result` settles. */
  endWhenSettled<T>(result: Promise<T>): Promise<T> {
    return result.then(
      (value) => {
        this.end();
        return value;
      },
      (error) => {
        throw this.fail(error);
      },
    );
  }
}

/** The span, if any, of a call that came from another process. */
export class ServedSpan {
  /** The trace context for the call's code: the value for `Scope.trace`. */
  readonly context: Scope["trace"];

  constructor(
    private readonly span: Span | undefined,
    baggage: string | undefined,
  ) {
    this.context = servedContext(span, baggage);
  }

  fail(error: unknown): void {
    if (this.span) failSpan(this.span, error);
  }

  end(): void {
    this.span?.end();
  }
}

/** Records the calls that come from outside the deployment. */
export interface InboundCallObserver {
  /** The component that forwards the inbound calls. */
  readonly caller: string;
  /** Starts a call's span, if the call is sampled or has a parent to propagate. */
  startSpan(method: MethodInfo, metadata: Metadata): ServedSpan;
  shed(method: MethodInfo): void;
}

/** The only interface through which a Runtime uses telemetry. */
export class CallObserver {
  /**
   * A cache of the last served call whose span was not recording. More calls from the same request tend
   * to follow.
   */
  private lastUnrecorded: (TraceHeaders & CarriedContext & { served: ServedSpan }) | undefined;

  constructor(
    private readonly registry: Registry,
    private readonly tracing: Tracing,
  ) {}

  /**
   * Returns a function that gets the stats of `caller`'s calls to `method`. Each series is created at
   * its first call.
   */
  edge(caller: string, method: MethodInfo): (remote: boolean) => CallStats {
    let localStats: CallStats | undefined;
    let remoteStats: CallStats | undefined;
    return (remote) => {
      if (remote) remoteStats ??= new CallStats(this.registry, this.tracing, caller, method, true);
      else localStats ??= new CallStats(this.registry, this.tracing, caller, method, false);
      return (remote ? remoteStats : localStats) as CallStats;
    };
  }

  shed({ component, name }: MethodInfo): void {
    this.registry.accumulator(METHOD.shed, { component, method: name }).value++;
  }

  /** Continues the trace of another replica's call. */
  startServerSpan(method: MethodInfo, call: TraceHeaders & CarriedContext): ServedSpan | undefined {
    const { traceparent, tracestate, baggage } = call;
    if (!traceparent && !baggage) return undefined;
    const last = this.lastUnrecorded;
    if (
      last &&
      last.traceparent === traceparent &&
      last.tracestate === tracestate &&
      last.baggage === baggage
    )
      return last.served;
    const parent = parseTraceparent(traceparent, tracestate);
    const start = spanStartFor(method, SpanKind.SERVER, method.component);
    const span = parent && this.tracing.startChildSpan(trace.wrapSpanContext(parent), start);
    const served = new ServedSpan(span, baggage);
    if (!span?.isRecording()) this.lastUnrecorded = { traceparent, tracestate, baggage, served };
    return served;
  }

  /**
   * Creates the observer of the inbound calls that `component` forwards. `replicas` processes share the
   * sampling rate.
   */
  inboundObserver(component: string, replicas: number): InboundCallObserver {
    const sampler = newSampler(this.tracing.sampling, replicas);
    return {
      caller: component,
      startSpan: (method, { traceparent, tracestate, baggage }) => {
        const parent = parseTraceparent(traceparent, tracestate);
        const span = this.tracing.startEntrySpan(sampler, parent, () =>
          spanStartFor(method, SpanKind.SERVER, component),
        );
        return new ServedSpan(span, baggage);
      },
      shed: (method) => this.shed(method),
    };
  }
}
