import { isSpanContextValid, trace } from "@opentelemetry/api";
import { type DestinationStream, type Logger, pino } from "pino";
import { currentScope } from "../../component/scope.js";
import { activeSdkSpan } from "../sdk/context.js";
import { droppedLinesEntry } from "./log-entry.js";
import { APP_WAITS, Output } from "./output.js";

/** The ids of the active span, the SDK's if it has one, under the names that OpenTelemetry gives them in logs. */
function traceIds(): object {
  const context = currentScope().trace;
  const own = context && trace.getSpanContext(context);
  const span = activeSdkSpan() ?? own;
  return span && isSpanContextValid(span) ? { trace_id: span.traceId, span_id: span.spanId } : {};
}

let stdout: Output | undefined;

function stdoutDestination(): DestinationStream {
  stdout ??= new Output(1, { waits: APP_WAITS, describeDropped: droppedLinesEntry });
  return stdout;
}

/** Makes a process's root logger, which writes JSON lines. */
export function createLogger(
  base: Record<string, string>,
  level = "info",
  destination = stdoutDestination(),
): Logger {
  return pino({ base, level, mixin: traceIds }, destination);
}
