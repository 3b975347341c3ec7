export const LEVELS = { trace: 10, debug: 20, info: 30, warn: 40, error: 50, fatal: 60 } as const;

const LEVEL_NAMES = Object.keys(LEVELS);

/** The name of a level. A custom one has that of the standard level below it. */
export function levelName(level: number): string {
  return LEVEL_NAMES[Math.min(Math.max(Math.floor(level / 10), 1), LEVEL_NAMES.length) - 1] ?? "info";
}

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
  const start = /^\{"level":(\d{1,4}),"time":(\d{1,15})[,}]/.exec(line);
  if (start) {
    try {
      const [level, time] = [Number(start[1]), Number(start[2])];
      const entry: Record<string, unknown> = JSON.parse(line);
      // pino writes a key twice if the user logs one of its own names. Theirs moves aside.
      if (entry.level !== level) entry.level_ = entry.level;
      if (entry.time !== time) entry.time_ = entry.time;
      return { ...entry, level, time, replica };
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

/** What an entry has besides the fields that every entry has. */
export function attributesOf(entry: LogEntry): Record<string, unknown> {
  const { level, time, msg, app, version, component, replica, ...attributes } = entry;
  return attributes;
}
