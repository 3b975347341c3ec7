import { type Logger, pino } from "pino";

/**
 * Makes a process's root logger, which writes JSON lines to stdout. The writes are synchronous, so
 * the last entry before a crash is not lost.
 */
export function createLogger(base: Record<string, string>, level = "info"): Logger {
  return pino({ base, level }, pino.destination({ fd: 1, sync: true }));
}
