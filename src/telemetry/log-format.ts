import { prettyFactory } from "pino-pretty";
import type { LogEntry } from "./log-entry.js";

/** Keeps what users logged from driving the terminal. */
function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** Returns a function that lays an entry out for a terminal, labelled with its source. */
export function prettyFormatter(colorize: boolean, withDate = false): (entry: LogEntry) => string {
  const pretty = prettyFactory({
    colorize,
    singleLine: true,
    translateTime: withDate ? "SYS:yyyy-mm-dd HH:MM:ss.l" : "SYS:HH:MM:ss.l",
    ignore: "app,version,replica,component,stream,span_id",
    messageFormat: (entry) => String(entry.msg),
  });
  return (entry) => {
    const { component, replica = "weaver" } = entry;
    // A colocated component is shown by its own name, with the number of the replica.
    const source = component ? replica.replace(/^[^/]*/, () => component) : replica;
    const clean = (_: string, value: unknown): unknown =>
      typeof value === "string" ? printable(value) : value;
    return pretty(JSON.parse(JSON.stringify({ ...entry, msg: `[${source}] ${entry.msg ?? ""}` }), clean));
  };
}
