// Finds traces in a store of spans.
import { statSync } from "node:fs";
import path from "node:path";
import { parseLines, readPart } from "./segment-reader.js";
import { segmentsIn } from "./segment-store.js";
import type { StoredSpan } from "./span-record.js";

const MAX_SPANS_SHOWN = 2000;

export interface TraceSummary {
  readonly traceId: string;
  /** Those of its first span. */
  readonly name: string;
  readonly component: string | undefined;
  readonly startMs: number;
  readonly durationMs: number;
  readonly spans: number;
  readonly errors: number;
}

export interface TraceFilter {
  readonly minDurationMs: number;
  readonly errorsOnly: boolean;
  /** Part of its name, or its id. */
  readonly text: string;
  readonly limit: number;
}

function merge(into: Map<string, TraceSummary>, part: TraceSummary): void {
  const other = into.get(part.traceId);
  if (!other) return void into.set(part.traceId, part);
  const first = other.startMs < part.startMs ? other : part;
  const endMs = Math.max(other.startMs + other.durationMs, part.startMs + part.durationMs);
  const [spans, errors] = [other.spans + part.spans, other.errors + part.errors];
  into.set(part.traceId, { ...first, durationMs: endMs - first.startMs, spans, errors });
}

/** It remembers a summary of each segment, so asking again reads only what is new. */
export class TraceReader {
  private readonly summaries = new Map<string, { size: number; traces: Map<string, TraceSummary> }>();

  constructor(private readonly dir: string) {}

  /** The newest traces that pass the filter. */
  async list({ minDurationMs, errorsOnly, text, limit }: TraceFilter): Promise<TraceSummary[]> {
    const segments = segmentsIn(this.dir).reverse();
    for (const name of this.summaries.keys()) if (!segments.includes(name)) this.summaries.delete(name);
    const wanted = text.toLowerCase();
    const passes = ({ traceId, name, durationMs, errors }: TraceSummary): boolean =>
      durationMs >= minDurationMs &&
      (errors > 0 || !errorsOnly) &&
      (traceId === wanted || name.toLowerCase().includes(wanted));
    const traces = new Map<string, TraceSummary>();
    let found: TraceSummary[] = [];
    for (const segment of segments) {
      // One segment more than is needed, for the traces that began in it.
      const enough = found.length >= limit;
      for (const part of (await this.summarize(segment)).values()) merge(traces, part);
      found = [...traces.values()].filter(passes);
      if (enough) break;
    }
    return found.sort((a, b) => b.startMs - a.startMs).slice(0, limit);
  }

  /** The spans of one trace, by their start. */
  async spans(traceId: string): Promise<StoredSpan[]> {
    let spans: StoredSpan[] = [];
    for (const segment of segmentsIn(this.dir)) {
      if (spans.length >= MAX_SPANS_SHOWN || !(await this.summarize(segment)).has(traceId)) continue;
      const found = parseLines<StoredSpan>(await readPart(path.join(this.dir, segment)), traceId);
      spans = spans.concat(found.filter((span) => span.traceId === traceId));
    }
    return spans.sort((a, b) => a.startMs - b.startMs).slice(0, MAX_SPANS_SHOWN);
  }

  private async summarize(segment: string): Promise<Map<string, TraceSummary>> {
    const file = path.join(this.dir, segment);
    const size = statSync(file, { throwIfNoEntry: false })?.size ?? 0;
    const known = this.summaries.get(segment);
    if (known?.size === size) return known.traces;
    const traces = new Map<string, TraceSummary>();
    for (const span of parseLines<StoredSpan>(await readPart(file))) {
      const { traceId, name, component, startMs, durationMs, status } = span;
      merge(traces, {
        traceId,
        name,
        component,
        startMs,
        durationMs,
        spans: 1,
        errors: Number(status === "error"),
      });
    }
    this.summaries.set(segment, { size, traces });
    return traces;
  }
}
