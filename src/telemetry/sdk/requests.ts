// Gives the app's SDK a span for each of a listener's requests, unless the SDK instruments the server itself.
import { EventEmitter } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import { endRequestSpan, isHealthCheck, type ListenerName, requestSpanStart } from "../http.js";
import { interceptEmit } from "../intercept-emit.js";
import { sdkContexts } from "./context.js";
import { SdkSpan } from "./span.js";

/** Call it after everything else of the framework's that intercepts the server's events. */
export function traceRequestsForSdk(server: EventEmitter, listener: ListenerName): void {
  // OpenTelemetry's instrumentation replaces the prototype's `emit`, and Sentry's the server's own.
  const isInstrumented = (): boolean =>
    server.emit !== ownEmit || Object.getPrototypeOf(server).emit !== EventEmitter.prototype.emit;
  interceptEmit(server, (event, args, emit) => {
    if (event !== "request" || !sdkContexts() || isInstrumented()) return emit();
    const [request, response] = args as [IncomingMessage?, ServerResponse?];
    if (!request?.headers || !response || isHealthCheck(request)) return emit();
    const start = requestSpanStart(request, listener);
    // OpenTelemetry's conventions keep the path out of a span's name.
    const served = SdkSpan.served(
      () => ({ ...start, name: start.name.replace(/ .*/s, "") }),
      request.headers,
    );
    if (!served) return emit();
    response.on("close", () => served.span && endRequestSpan(served.span, request, response));
    interceptEmit(request, (_event, _args, emitBodyEvent) => served.run(emitBodyEvent));
    return served.run(emit);
  });
  const ownEmit = server.emit;
}
