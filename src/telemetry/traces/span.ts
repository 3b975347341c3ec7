// Implements OpenTelemetry's Span, with a bound on the size of everything that a span holds.
import { randomBytes } from "node:crypto";
import * as otel from "@opentelemetry/api";
import { messageOf } from "../../component/user-error.js";
import { show } from "../../schema/value-error.js";
import { isDate } from "../../schema/values.js";
import { activeSdkSpan } from "../sdk/context.js";
import { type Attributes, SPAN_KINDS, type SpanRecord } from "./span-record.js";

/** The name of the tracer that makes the framework's own spans. */
export const FRAMEWORK_SCOPE = "weaver-ts";
const MAX_ITEMS = 128;
const MAX_TEXT_LENGTH = 4096;

/** The part of a trace that descends from one span within one process. Its spans share this state. */
export interface LocalTrace {
  /**
   * How many more spans may start. The limit is needed because a timer set in a traced request inherits
   * the trace for ever.
   */
  spansLeft: number;
  /** Added to `performance.now()`, gives epoch milliseconds. */
  readonly originMs: number;
  ended(span: SpanRecord): void;
}

let originMs = performance.timeOrigin;

/**
 * The epoch time at which `performance.now()` was 0. `Date.now()` is too coarse to align the spans of
 * different processes. But each reading gives a lower and an upper bound on the origin, so repeated
 * readings refine the estimate or correct it.
 */
export function clockOrigin(): number {
  const [before, wall, after] = [performance.now(), Date.now(), performance.now()];
  originMs = Math.min(Math.max(originMs, wall - after), wall + 1 - before);
  return originMs;
}

let randomHex = "";

export function randomId(digits: number): string {
  if (randomHex.length < digits) randomHex = randomBytes(512).toString("hex");
  const id = randomHex.slice(0, digits);
  randomHex = randomHex.slice(digits);
  return id;
}

function truncate(text: unknown): string {
  return messageOf(text).slice(0, MAX_TEXT_LENGTH).toWellFormed();
}

function scalar(value: unknown): string | number | boolean {
  if (typeof value === "boolean" || (typeof value === "number" && Number.isFinite(value))) return value;
  return truncate(typeof value === "string" ? value : show(value));
}

function copyAttributes(
  from: otel.Attributes | undefined,
  to: Attributes = Object.create(null),
  onDrop?: () => void,
): Attributes {
  for (const [given, value] of Object.entries(from ?? {})) {
    const key = truncate(given);
    if (key === "" || value === undefined || value === null) continue;
    if (!(key in to) && Object.keys(to).length >= MAX_ITEMS) onDrop?.();
    else to[key] = Array.isArray(value) ? value.slice(0, MAX_ITEMS).map(scalar) : scalar(value);
  }
  return to;
}

/**
 * The name of a thrown error's class. Uses the constructor's name if the class only inherits the name
 * "Error".
 */
export function errorType(thrown: unknown): string | undefined {
  const error: Partial<Error> = Object(thrown);
  return (thrown instanceof Error && error.name === "Error" && thrown.constructor.name) || error.name;
}

function isTime(value: unknown): value is otel.TimeInput {
  return typeof value === "number" || Array.isArray(value) || isDate(value);
}

export interface SpanStart extends otel.SpanOptions {
  readonly name: string;
  readonly scope: string;
  readonly scopeVersion?: string | undefined;
  readonly component?: string | undefined;
}

export class Span implements otel.Span {
  private name: string;
  private readonly startMs: number;
  private readonly attributes: Attributes = Object.create(null);
  private status: otel.SpanStatus | undefined;
  private events: SpanRecord["events"];
  private links: SpanRecord["links"];
  private dropped: SpanRecord["dropped"];
  private ended = false;
  /** The span starts a trace for a request, and nothing has read the trace's id yet. */
  private isTraceIdOpen: boolean;

  constructor(
    readonly localTrace: LocalTrace,
    private ids: otel.SpanContext,
    private readonly parentId: string | undefined,
    readonly start: SpanStart,
  ) {
    this.name = truncate(start.name);
    this.isTraceIdOpen = !parentId && start.scope === FRAMEWORK_SCOPE;
    this.startMs = this.timeOf(start.startTime);
    this.setAttributes(start.attributes ?? {});
    this.addLinks(start.links ?? []);
  }

  /**
   * A request's trace takes the id of the SDK's trace, so that one id finds the request in both. The SDK
   * may start its span after this one, so the id is chosen when the request's code first needs it.
   */
  spanContext(): otel.SpanContext {
    if (this.isTraceIdOpen && !this.ended)
      this.ids = { ...this.ids, traceId: activeSdkSpan()?.traceId ?? this.ids.traceId };
    this.isTraceIdOpen = false;
    return this.ids;
  }

  isRecording(): boolean {
    return !this.ended;
  }

  setAttribute(key: string, value: otel.AttributeValue): this {
    return this.setAttributes({ [key]: value });
  }

  setAttributes(attributes: otel.Attributes): this {
    if (!this.ended) copyAttributes(attributes, this.attributes, () => this.drop("attributes"));
    return this;
  }

  addEvent(name: string, detail?: otel.Attributes | otel.TimeInput, time?: otel.TimeInput): this {
    if (this.ended) return this;
    this.events ??= [];
    if (this.events.length >= MAX_ITEMS) return this.drop("events");
    const timeMs = this.timeOf(isTime(detail) ? detail : time);
    this.events.push({
      name: truncate(name),
      timeMs,
      attributes: copyAttributes(isTime(detail) ? undefined : detail),
    });
    return this;
  }

  addLink({ context, attributes }: otel.Link): this {
    if (this.ended || !otel.isSpanContextValid(context)) return this;
    this.links ??= [];
    if (this.links.length >= MAX_ITEMS) return this.drop("links");
    const { traceId, spanId, traceState } = context;
    this.links.push({
      traceId,
      spanId,
      traceState: traceState?.serialize() || undefined,
      attributes: copyAttributes(attributes),
    });
    return this;
  }

  addLinks(links: otel.Link[]): this {
    for (const link of links) this.addLink(link);
    return this;
  }

  setStatus(status: otel.SpanStatus): this {
    const final = this.status?.code === otel.SpanStatusCode.OK;
    if (!final && status.code !== otel.SpanStatusCode.UNSET) this.status = status;
    return this;
  }

  updateName(name: string): this {
    this.name = truncate(name);
    return this;
  }

  recordException(exception: otel.Exception, time?: otel.TimeInput): void {
    const { stack } = Object(exception) as Partial<Error>;
    const attributes = {
      "exception.type": errorType(exception),
      "exception.message": messageOf(exception),
      "exception.stacktrace": stack,
    };
    this.addEvent("exception", attributes, time);
  }

  end(time?: otel.TimeInput): void {
    if (this.ended) return;
    this.ended = true;
    const { ids, start, status } = this;
    const failed = status?.code === otel.SpanStatusCode.ERROR;
    this.localTrace.ended({
      traceId: ids.traceId,
      spanId: ids.spanId,
      parentId: this.parentId,
      traceState: ids.traceState?.serialize() || undefined,
      name: this.name,
      kind: SPAN_KINDS[start.kind ?? 0] ?? "internal",
      scope: truncate(start.scope),
      scopeVersion: start.scopeVersion && truncate(start.scopeVersion),
      component: start.component,
      startMs: this.startMs,
      durationMs: Math.max(0, Math.round((this.timeOf(time) - this.startMs) * 1000) / 1000),
      status: status && (failed ? "error" : "ok"),
      message: failed && status.message ? truncate(status.message) : undefined,
      attributes: this.attributes,
      events: this.events,
      links: this.links,
      dropped: this.dropped,
    });
  }

  private drop(what: "attributes" | "events" | "links"): this {
    this.dropped = { ...this.dropped, [what]: (this.dropped?.[what] ?? 0) + 1 };
    return this;
  }

  /** The API allows a number to be either epoch milliseconds or a reading of `performance.now()`. */
  private timeOf(time: otel.TimeInput | undefined): number {
    const now = performance.now();
    const ms = Array.isArray(time) ? time[0] * 1000 + time[1] / 1e6 : Number(time);
    if (!Number.isFinite(ms)) return this.localTrace.originMs + now;
    return typeof time === "number" && ms <= now ? this.localTrace.originMs + ms : ms;
  }
}

/** Marks a span as failed with what was thrown. */
export function failSpan(span: otel.Span, error: unknown): void {
  if (!span.isRecording()) return;
  span.setStatus({ code: otel.SpanStatusCode.ERROR, message: messageOf(error) });
  span.setAttribute("error.type", errorType(error) ?? "_OTHER");
  span.recordException(error as otel.Exception);
}
