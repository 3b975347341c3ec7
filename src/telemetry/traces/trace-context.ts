// The W3C Trace Context headers, traceparent and tracestate.
import {
  createTraceState,
  isSpanContextValid,
  propagation,
  type SpanContext,
  type TextMapPropagator,
  TraceFlags,
  trace,
} from "@opentelemetry/api";
import { baggageHeader, parseBaggage } from "./baggage.js";

/** A later version of the header may add fields. Version 00 has none, and ff is forbidden. */
const TRACEPARENT = /^(?!ff|00.{53}-)[\da-f]{2}-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})(?:-.*)?$/;

/** The limits of the API's TraceState, which drops a longer header entirely. */
const MAX_STATE_LENGTH = 512;
const MAX_STATE_ENTRIES = 32;
const LARGE_ENTRY_LENGTH = 128;

/** Shortens a tracestate as W3C asks: by whole entries from its end, and large ones first. */
function truncateTracestate(tracestate: string): string {
  const entries = tracestate
    .split(",")
    .map((entry) => entry.trim())
    .filter((entry) => entry !== "")
    .slice(0, MAX_STATE_ENTRIES);
  while (entries.join(",").length > MAX_STATE_LENGTH) {
    // If no entry is large the index is -1, so `splice` removes the last entry.
    const large = entries.findLastIndex((entry) => entry.length > LARGE_ENTRY_LENGTH);
    entries.splice(large, 1);
  }
  return entries.join(",");
}

export function isSampled({ traceFlags }: SpanContext): boolean {
  return (traceFlags & TraceFlags.SAMPLED) !== 0;
}

/** Returns the caller's span, if the headers are valid. */
export function parseTraceparent(traceparent: unknown, tracestate?: unknown): SpanContext | undefined {
  const match = typeof traceparent === "string" ? TRACEPARENT.exec(traceparent) : null;
  if (!match) return undefined;
  const parent = {
    traceId: match[1] as string,
    spanId: match[2] as string,
    traceFlags: Number.parseInt(match[3] as string, 16),
    traceState:
      typeof tracestate === "string" && tracestate
        ? createTraceState(truncateTracestate(tracestate))
        : undefined,
    isRemote: true,
  };
  return isSpanContextValid(parent) ? parent : undefined;
}

export interface TraceHeaders {
  readonly traceparent?: string | undefined;
  readonly tracestate?: string | undefined;
}

export function headersOf(span: SpanContext | undefined): TraceHeaders | undefined {
  if (!span || !isSpanContextValid(span)) return undefined;
  const traceparent = `00-${span.traceId}-${span.spanId}-${isSampled(span) ? "01" : "00"}`;
  return { traceparent, tracestate: span.traceState?.serialize() || undefined };
}

/** Reads and writes W3C Trace Context and Baggage. */
export const propagator: TextMapPropagator = {
  fields: () => ["traceparent", "tracestate", "baggage"],
  inject(context, carrier, setter) {
    const baggage = baggageHeader(propagation.getBaggage(context));
    for (const [key, value] of Object.entries({ ...headersOf(trace.getSpanContext(context)), baggage })) {
      if (value) setter.set(carrier, key, value);
    }
  },
  extract(context, carrier, getter) {
    const header = (key: string): string => [getter.get(carrier, key) ?? []].flat().join(",");
    const parent = parseTraceparent(header("traceparent"), header("tracestate"));
    const baggage = parseBaggage(header("baggage"));
    const withParent = parent ? trace.setSpanContext(context, parent) : context;
    return baggage ? propagation.setBaggage(withParent, baggage) : withParent;
  },
};
