import { prettyFactory } from "pino-pretty";
import { isPlainObject } from "../schema/values.js";

export const LEVELS = { info: 30, warn: 40, error: 50 } as const;

/** One line of a deployment's log, in pino's format. */
export interface LogEntry {
  readonly level: number;
  readonly time: number;
  readonly msg?: string;
  readonly component?: string;
  /** The replica that wrote it, such as `bank.Store/0`. The supervisor's own entries have none. */
  readonly replica?: string;
  readonly [attribute: string]: unknown;
}

/** Reads a line that a replica printed: an entry of its logger, or else plain text. */
export function parseLogLine(line: string, replica: string, stream: "stdout" | "stderr"): LogEntry {
  if (line.startsWith('{"level":')) {
    try {
      const entry: unknown = JSON.parse(line);
      if (isPlainObject(entry) && typeof entry.level === "number" && typeof entry.time === "number") {
        return { ...entry, level: entry.level, time: entry.time, replica };
      }
    } catch {
      // It only looked like JSON.
    }
  }
  return {
    level: stream === "stderr" ? LEVELS.warn : LEVELS.info,
    time: Date.now(),
    replica,
    stream,
    msg: line,
  };
}

/** Returns a function that lays an entry out for a terminal, labelled with its source. */
export function prettyFormatter(colorize: boolean): (entry: LogEntry) => string {
  const pretty = prettyFactory({
    colorize,
    singleLine: true,
    translateTime: "SYS:HH:MM:ss.l",
    ignore: "app,version,replica,component,stream,source",
    messageFormat: (entry) => `[${entry.source}] ${entry.msg ?? ""}`,
  });
  return (entry) => {
    const { component, replica = "weaver" } = entry;
    // A colocated component is shown by its own name, with the number of the replica.
    const source = component ? replica.replace(/^[^/]*/, () => component) : replica;
    const msg = String(entry.msg ?? "").replace(/[^\P{Cc}\n\t]/gu, (char) =>
      JSON.stringify(char).slice(1, -1),
    );
    return pretty({ ...entry, source, msg });
  };
}
