// The W3C Baggage header.
import {
  type Baggage,
  type BaggageEntry,
  baggageEntryMetadataFromString,
  propagation,
} from "@opentelemetry/api";

/** The limits of W3C's grammar and of the size that it requires every service to pass on. */
const MAX_MEMBERS = 180;
const MAX_BYTES = 8192;

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
/** Printable ASCII, without the quote, comma, semicolon and backslash. */
const VALUE = /^[!#-+\--:<-[\]-~]*$/;

/** Splits `key=value`, where spaces may surround each part. */
function splitPair(pair: string): [key: string, value?: string] {
  const at = pair.indexOf("=");
  return at < 0 ? [pair.trim()] : [pair.slice(0, at).trim(), pair.slice(at + 1).trim()];
}

/** Whether `text` is a list of `key=value` and `key`, with semicolons between them. */
function isPropertyList(text: string): boolean {
  return text
    .split(";")
    .map(splitPair)
    .every(([key, value = ""]) => TOKEN.test(key) && VALUE.test(value));
}

/** Keeps the members that fit within the limits, in order. W3C forbids passing on part of a member. */
function withinLimits(members: readonly string[]): string[] {
  const kept: string[] = [];
  let bytes = -1;
  for (const member of members) {
    if (kept.length === MAX_MEMBERS) break;
    if (bytes + 1 + member.length > MAX_BYTES) continue;
    bytes += 1 + member.length;
    kept.push(member);
  }
  return kept;
}

/** As W3C requires, bytes that are not UTF-8 become U+FFFD. */
function percentDecode(value: string): string {
  return value.replace(/(?:%[\da-f]{2})+/gi, (run) => Buffer.from(run.replaceAll("%", ""), "hex").toString());
}

/** Returns the valid members of a header, if it has any. */
export function parseBaggage(header: unknown): Baggage | undefined {
  if (typeof header !== "string" || header === "") return undefined;
  const members = header
    .split(",")
    .map((member) => member.trim())
    .filter((member) => /^[^;]*=/.test(member) && isPropertyList(member));
  const entries: Record<string, BaggageEntry> = Object.create(null);
  for (const member of withinLimits(members)) {
    const [pair = "", ...properties] = member.split(";").map((part) => part.trim());
    const [key, value = ""] = splitPair(pair);
    entries[key] = { value: percentDecode(value) };
    if (properties.length > 0) entries[key].metadata = baggageEntryMetadataFromString(properties.join(";"));
  }
  return Object.keys(entries).length > 0 ? propagation.createBaggage(entries) : undefined;
}

/** Encodes only what a value may not hold, so that a header does not outgrow the limit on its way. */
function percentEncode(value: string): string {
  return value.toWellFormed().replace(/[^!#$&-+\--:<-[\]-~]+/g, encodeURIComponent);
}

/** A Baggage never changes, and each of a request's calls sends the same one. */
const headers = new WeakMap<Baggage, string>();

/** Returns the header for the entries that can be sent, if there are any. */
export function baggageHeader(baggage: Baggage | undefined): string | undefined {
  if (!baggage) return undefined;
  let header = headers.get(baggage);
  if (header === undefined) {
    const members = baggage
      .getAllEntries()
      .filter(([key]) => TOKEN.test(key))
      .map(([key, { value, metadata }]) => {
        const properties = metadata?.toString().trim() ?? "";
        const isSendable = /^[ -~]+$/.test(properties) && isPropertyList(properties);
        return `${key}=${percentEncode(String(value))}${isSendable ? `;${properties}` : ""}`;
      });
    header = withinLimits(members).join(",");
    headers.set(baggage, header);
  }
  return header || undefined;
}

/** Joins headers into one within the limits. For a repeated key, the last value counts. */
export function mergeBaggage(...given: (string | undefined)[]): string | undefined {
  const entries = given.flatMap((header) => parseBaggage(header)?.getAllEntries() ?? []);
  return baggageHeader(propagation.createBaggage(Object.fromEntries(entries)));
}
