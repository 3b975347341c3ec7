// What a remote call carries of its caller's context, besides the framework's own span.
import { defaultTextMapSetter, propagation } from "@opentelemetry/api";
import { isMetadataKey } from "../component/metadata.js";
import type { Metadata, Scope } from "../component/scope.js";
import { sdkContexts } from "./sdk/context.js";
import { sdk } from "./sdk/registry.js";
import { baggageHeader, mergeBaggage } from "./traces/baggage.js";
import { propagator, type TraceHeaders } from "./traces/trace-context.js";

/** Room for the largest baggage, and for the trace headers of several propagators. */
const MAX_SDK_HEADERS_BYTES = 12_288;

export interface CarriedContext {
  /** The W3C Baggage header. */
  readonly baggage?: string | undefined;
  /** The headers that the propagator of the app's SDK wrote. */
  readonly sdkHeaders?: Metadata | undefined;
}

/** Reads the context of a call that is being made from `scope`. */
export function carriedContext(scope: Scope): CarriedContext | undefined {
  const sdkContext = sdkContexts()?.active();
  const context = sdkContext ?? scope.trace;
  if (!context) return undefined;
  const baggage = baggageHeader(propagation.getBaggage(context));
  if (!sdkContext) return { baggage };
  const written: Record<string, unknown> = {};
  (sdk().propagation ?? propagator).inject(sdkContext, written, defaultTextMapSetter);
  const sdkHeaders: Record<string, string> = {};
  let bytes = 0;
  for (const [name, text] of Object.entries(written)) {
    const [key, value] = [name.toLowerCase(), String(text).toWellFormed()];
    const size = key.length + Buffer.byteLength(value);
    if (!isMetadataKey(key) || bytes + size > MAX_SDK_HEADERS_BYTES) continue;
    bytes += size;
    sdkHeaders[key] = value;
  }
  return { baggage, sdkHeaders };
}

/** The headers for a service outside the app. It gets the SDK's span as its parent, if there is one. */
export function outsideHeaders(call: TraceHeaders & CarriedContext): [key: string, value: string][] {
  const { traceparent, tracestate, baggage, sdkHeaders } = call;
  const headers = {
    ...(!sdkHeaders?.traceparent && { traceparent, tracestate }),
    ...sdkHeaders,
    baggage: sdkHeaders?.baggage ? mergeBaggage(baggage, sdkHeaders.baggage) : baggage,
  };
  return Object.entries(headers).filter((header): header is [string, string] => Boolean(header[1]));
}
