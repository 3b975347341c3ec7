// Passes the HTTP requests of a listener's server through the process's work queue.
import { AsyncResource } from "node:async_hooks";
import type { EventEmitter } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2ServerRequest } from "node:http2";
import { processQueue } from "../runtime/queue/process-queue.js";
import { Work } from "../runtime/queue/work.js";
import { WorkCost } from "../runtime/queue/work-cost.js";
import { type HttpObserver, isHealthCheck } from "../telemetry/http.js";
import { interceptEmit } from "../telemetry/intercept-emit.js";

/** How many of a listener's requests may wait to start. */
const MAX_WAITING = 10_000;
const OVERLOADED_BODY = "Service Unavailable: the server is overloaded\n";
const OVERLOADED_HEADERS = {
  "content-type": "text/plain",
  "content-length": OVERLOADED_BODY.length,
  "retry-after": "1",
};

/** The events by which a server hands a request to the app. */
const REQUEST_EVENTS = new Set<unknown>(["request", "checkContinue"]);

function hasClientGone(request: IncomingMessage): boolean {
  if (request.httpVersionMajor > 1) return (request as unknown as Http2ServerRequest).stream.destroyed;
  return !request.socket?.writable;
}

export class RequestQueue {
  private readonly cost = new WorkCost();
  private waiting = 0;
  /** Each HTTP/1 connection's latest waiting request. */
  private readonly latest = new WeakMap<object, WaitingRequest>();
  /** The connections that have had a request. */
  private readonly used = new WeakSet<object>();

  constructor(private readonly observer: HttpObserver | undefined) {}

  /** Queues each request that `server` emits, whichever listeners it has and whenever they were added. */
  attach(server: EventEmitter): void {
    interceptEmit(server, (event, args, emit) => {
      const [request, response] = args as [IncomingMessage?, ServerResponse?];
      if (!REQUEST_EVENTS.has(event) || !request?.socket || !response?.writeHead || isHealthCheck(request)) {
        if (event === "connection") processQueue.connectionAccepted();
        return emit();
      }
      this.receive(request, response, emit);
      return true;
    });
  }

  private receive(request: IncomingMessage, response: ServerResponse, handle: () => void): void {
    const now = processQueue.now();
    const connection = request.httpVersionMajor === 1 ? request.socket : undefined;
    const previous = this.waiting > 0 && connection ? this.latest.get(connection) : undefined;
    const isFirst = connection !== undefined && !this.used.has(connection);
    if (isFirst) this.used.add(connection);
    // A connection may have waited for a busy replica to accept it, and its client may have gone since.
    const mayBeStale = isFirst && processQueue.isBusy(now);
    if (!previous && !mayBeStale && processQueue.tryStart(this.cost, now))
      return void this.run(response, handle);
    if (this.waiting >= MAX_WAITING) return void this.refuse(response);

    // The request keeps its own async context, which has its trace.
    const context = new AsyncResource("weaver.Request");
    const work = new WaitingRequest(this.cost, now, (outcome) => {
      this.waiting--;
      if (connection && this.latest.get(connection) === work) this.latest.delete(connection);
      if (work.following) processQueue.add(work.following);
      if (outcome === "gone" || hasClientGone(request)) return;
      if (outcome === "refused") this.refuse(response);
      else context.runInAsyncScope(() => this.run(response, handle));
    });
    this.waiting++;
    if (connection) this.latest.set(connection, work);
    response.on("close", () => work.withdraw());
    // Pipelined requests start in their order, so each joins the queue when the one before it leaves.
    if (previous) previous.following = work;
    else processQueue.add(work, mayBeStale);
  }

  private run(response: ServerResponse, handle: () => void): void {
    const startedAt = processQueue.now();
    response.on("close", () => processQueue.finished(this.cost, startedAt));
    handle();
  }

  private refuse(response: ServerResponse): void {
    this.observer?.shed();
    response.writeHead(503, OVERLOADED_HEADERS).end(OVERLOADED_BODY);
  }
}

class WaitingRequest extends Work {
  /** The next request on the same HTTP/1 connection. */
  following: WaitingRequest | undefined;

  constructor(
    cost: WorkCost,
    arrivedAt: number,
    private readonly leave: (outcome: "started" | "refused" | "gone") => void,
  ) {
    super(cost, arrivedAt, Infinity);
  }

  start(): void {
    this.leave("started");
  }

  refuse(): void {
    this.leave("refused");
  }

  withdraw(): void {
    if (!this.list) return;
    processQueue.remove(this);
    this.leave("gone");
  }
}
