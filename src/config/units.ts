import { MAX_TIMER_MS } from "../component/context.js";
import type { ConfigValue } from "./config-value.js";

const UNITS_MS: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, ms: 1, s: 1e3, m: 6e4, h: 3.6e6 };
const DURATION_PART = /(\d+(?:\.\d+)?)(ns|us|µs|ms|s|m|h)/g;

/** Reads a duration as Go writes it, such as "1m30s". Anything else is NaN. */
export function parseDurationMs(given: string): number {
  const text = given.replace(/\s/g, "");
  if (text === "" || (text !== "0" && text.replace(DURATION_PART, "") !== "")) return Number.NaN;
  let ms = 0;
  for (const [, count, unit] of text.matchAll(DURATION_PART))
    ms += Number(count) * (UNITS_MS[unit as string] ?? 0);
  return ms;
}

export function readDurationMs(value: ConfigValue, minMs = 1): number {
  const expected = 'a duration with its unit, such as "500ms", "30s" or "1m30s"';
  const ms = parseDurationMs(value.string(expected));
  if (Number.isNaN(ms)) value.fail(`${value.name} must be ${expected}.`);
  if (ms < minMs || ms > MAX_TIMER_MS) value.fail(`${value.name} must be between ${minMs}ms and 596h.`);
  return Math.round(ms);
}

const UNITS_BYTES: Record<string, number> = {
  b: 1,
  kb: 1e3,
  mb: 1e6,
  gb: 1e9,
  kib: 2 ** 10,
  mib: 2 ** 20,
  gib: 2 ** 30,
};

/** Reads a size such as "64MiB", or a number of bytes. */
export function readBytes(value: ConfigValue): number {
  const expected = 'a size from "1KiB" to "1GiB", such as "64MiB"';
  const text = typeof value.raw === "number" ? String(value.raw) : value.string(expected);
  const [, count, unit = "b"] = /^(\d+(?:\.\d+)?)\s*([a-z]+)?$/i.exec(text.trim()) ?? [];
  const bytes = Math.round(Number(count) * (UNITS_BYTES[unit.toLowerCase()] ?? Number.NaN));
  return bytes >= 2 ** 10 && bytes <= 2 ** 30 ? bytes : value.fail(`${value.name} must be ${expected}.`);
}

/** Where to listen. An empty host means every interface, and port 0 a free port. */
export interface Address {
  readonly host: string;
  readonly port: number;
  /** The config value that the address came from, for error messages. */
  readonly origin?: ConfigValue;
}

export const FREE_PORT: Address = { host: "localhost", port: 0 };

/** Reads "host:port", "[::1]:port", ":port", or a port alone, which is on localhost. */
export function parseAddress(text: string): Address | undefined {
  const match = /^(?:(?:\[([\da-f:.]+(?:%\w+)?)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(text);
  if (!match || Number(match[3]) > 65535) return undefined;
  return { host: match[1] ?? match[2] ?? "localhost", port: Number(match[3]) };
}

export function readAddress(value: ConfigValue): Address {
  const expected = 'an address such as "localhost:3000", "[::1]:3000" or ":3000", with a port up to 65535';
  const text = typeof value.raw === "number" ? String(value.raw) : value.string(expected).trim();
  return { ...(parseAddress(text) ?? value.fail(`${value.name} must be ${expected}.`)), origin: value };
}

export function formatAddress(host: string, port: number): string {
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}
