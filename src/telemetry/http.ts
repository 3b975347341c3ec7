// The metrics and traces of the HTTP requests that a listener's server receives.
import type { EventEmitter } from "node:events";
import { type IncomingMessage, METHODS, type ServerResponse } from "node:http";
import type { Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { type Attributes, type Span, SpanKind, SpanStatusCode } from "@opentelemetry/api";
import { HEALTHZ_PATH } from "../component/listener.js";
import { runInScope, Scope } from "../component/scope.js";
import { LABEL } from "./instrument-handler.js";
import { interceptEmit } from "./intercept-emit.js";
import { HTTP } from "./metrics/built-in.js";
import type { Labels } from "./metrics/metric.js";
import type { Accumulator, Registry } from "./metrics/registry.js";
import { newSampler, type Sampler } from "./traces/sampler.js";
import { FRAMEWORK_SCOPE, type SpanStart } from "./traces/span.js";
import { parseTraceparent } from "./traces/trace-context.js";
import { servedContext, type Tracing } from "./traces/tracing.js";

/** The status that proxies commonly record when the client disconnects before the response is complete. */
const CLIENT_CLOSED_REQUEST = 499;
const UNTRACED = new Scope(undefined).withTrace(null);

type Request = IncomingMessage & { [LABEL]?: string };
type Accumulators = Record<"count" | "latency" | "received" | "returned", Accumulator>;

export interface ListenerName {
  readonly name: string;
  readonly component: string | undefined;
}

export interface ListenerInfo extends ListenerName {
  readonly address: string;
}

function pathOf({ url = "" }: IncomingMessage): string {
  return url.split("?", 1)[0] as string;
}

export function isHealthCheck(request: IncomingMessage): boolean {
  return request.url?.startsWith(HEALTHZ_PATH) === true && pathOf(request) === HEALTHZ_PATH;
}

/**
 * HTTP/2 lets a client send any method name. OpenTelemetry's conventions keep unknown methods out of
 * span names and series.
 */
function methodOf({ method = "" }: IncomingMessage): { name: string; attributes: Attributes } {
  if (METHODS.includes(method)) return { name: method, attributes: { "http.request.method": method } };
  const attributes = { "http.request.method": "_OTHER", "http.request.method_original": method };
  return { name: "HTTP", attributes };
}

export function requestSpanStart(request: IncomingMessage, listener: ListenerName): SpanStart {
  return {
    name: `${methodOf(request).name} ${pathOf(request)}`,
    scope: FRAMEWORK_SCOPE,
    kind: SpanKind.SERVER,
    component: listener.component,
    attributes: {
      ...methodOf(request).attributes,
      "url.path": pathOf(request),
      "url.scheme": (request.socket as Partial<TLSSocket> | undefined)?.encrypted ? "https" : "http",
      "weaver.listener": listener.name,
    },
  };
}

export function endRequestSpan(span: Span, request: Request, response: ServerResponse): void {
  const { statusCode, headersSent, writableEnded } = response;
  const label = request[LABEL];
  if (label) span.updateName(`${methodOf(request).name} ${label}`).setAttribute("weaver.label", label);
  if (headersSent || writableEnded) span.setAttribute("http.response.status_code", statusCode);
  if (!writableEnded || statusCode >= 500) {
    span.setStatus({ code: SpanStatusCode.ERROR });
    span.setAttribute("error.type", writableEnded ? String(statusCode) : "connection_closed");
  }
  span.end();
}

export class HttpObserver {
  private readonly sampler: Sampler;
  private readonly byLabel = new Map<string, Accumulators>();
  /** For each connection, the bytes that were already counted for earlier requests. */
  private readonly countedBytes = new WeakMap<Socket, { read: number; written: number }>();

  constructor(
    private readonly registry: Registry,
    private readonly tracing: Tracing,
    private readonly listener: ListenerInfo,
    replicas: number,
  ) {
    this.sampler = newSampler(tracing.sampling, replicas);
  }

  /**
   * Observes each request that `server` emits, regardless of which listeners it has or when they were
   * added.
   */
  attach(server: EventEmitter): void {
    interceptEmit(server, (event, args, emit) => {
      const [request, response] = args as [Request?, ServerResponse?];
      if (event !== "request" || !request?.headers || !response || isHealthCheck(request)) return emit();
      return runInScope(this.begin(request, response), emit);
    });
  }

  /** Counts a request that was refused as overload. */
  shed(): void {
    this.registry.accumulator(HTTP.shed, { listener: this.listener.name }).value++;
  }

  private begin(request: Request, response: ServerResponse): Scope {
    const startMs = performance.now();
    // Save the socket now, because Node clears `request.socket` when the body is abandoned.
    const { socket, headers } = request;
    const parent = parseTraceparent(headers.traceparent, headers.tracestate);
    const span = this.tracing.startEntrySpan(this.sampler, parent, () =>
      requestSpanStart(request, this.listener),
    );
    response.on("close", () => this.end(request, response, socket, startMs, span));
    const context = servedContext(span, headers.baggage);
    if (!context) return UNTRACED;
    const scope = UNTRACED.withTrace(context);
    // Body events are emitted from the socket's async context, so restore this request's scope for them.
    interceptEmit(request, (_event, _args, emit) => runInScope(scope, emit));
    return scope;
  }

  private end(
    request: Request,
    response: ServerResponse,
    socket: Socket,
    startMs: number,
    span?: Span,
  ): void {
    const label = request[LABEL] ?? this.listener.name;
    const status = response.writableEnded ? response.statusCode : CLIENT_CLOSED_REQUEST;
    const accumulators = this.accumulatorsFor(label);
    accumulators.count.value++;
    accumulators.latency.observe((performance.now() - startMs) * 1000);
    if (request.httpVersionMajor > 1) {
      // HTTP/2 streams share a connection, so the socket's byte counts cannot be attributed to one request.
      accumulators.received.observe(Math.max(0, Number(request.headers["content-length"]) || 0));
      accumulators.returned.observe(Math.max(0, Number(response.getHeader("content-length")) || 0));
    } else {
      const now = { read: socket?.bytesRead || 0, written: socket?.bytesWritten || 0 };
      const before = this.countedBytes.get(socket);
      accumulators.received.observe(Math.max(0, now.read - (before?.read ?? 0)));
      accumulators.returned.observe(Math.max(0, now.written - (before?.written ?? 0)));
      if (socket) this.countedBytes.set(socket, now);
    }
    if (status >= 400) {
      this.registry.accumulator(HTTP.errors, { ...this.labelsOf(label), code: String(status) }).value++;
    }
    if (span) endRequestSpan(span, request, response);
  }

  /**
   * `host` is the listener's address. With the request's Host header, any client could create unlimited
   * series.
   */
  private labelsOf(label: string): Labels {
    return { label, host: this.listener.address, listener: this.listener.name };
  }

  private accumulatorsFor(label: string): Accumulators {
    let accumulators = this.byLabel.get(label);
    if (accumulators) return accumulators;
    const labels = this.labelsOf(label);
    accumulators = {
      count: this.registry.accumulator(HTTP.count, labels),
      latency: this.registry.accumulator(HTTP.latency, labels),
      received: this.registry.accumulator(HTTP.received, labels),
      returned: this.registry.accumulator(HTTP.returned, labels),
    };
    if (this.byLabel.size < 1000) this.byLabel.set(label, accumulators);
    return accumulators;
  }
}
