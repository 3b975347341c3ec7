// Messages that protobuf-es generated are encoded by protobuf-es.
import { type DescMessage, fromBinary, isMessage, toBinary } from "@bufbuild/protobuf";
import { messageOf } from "../component/user-error.js";
import type { Reader } from "./reader.js";
import { MAX_DEPTH, mismatch, propertyStep, tooDeep, ValueError } from "./value-error.js";
import { isBytes } from "./values.js";
import { checkString, type Writer } from "./writer.js";

/** Refuses what protobuf-es would change or choke on: lone surrogates, cycles and great depth. */
function checkTree(value: unknown, depth: number): void {
  if (typeof value === "string") checkString(value);
  if (typeof value !== "object" || value === null || isBytes(value)) return;
  if (depth > MAX_DEPTH / 2) throw tooDeep();
  for (const [key, child] of Object.entries(value)) {
    try {
      checkTree(child, depth + 1);
    } catch (error) {
      throw ValueError.within(error, Array.isArray(value) ? `[${key}]` : propertyStep(key), value);
    }
  }
}

export function writeImported(writer: Writer, schema: DescMessage, value: unknown): void {
  if (!isMessage(value, schema)) throw mismatch(value, `a ${schema.typeName} made by create()`);
  checkTree(value, 0);
  try {
    writer.raw(toBinary(schema, value));
  } catch (error) {
    throw new ValueError(`is not a valid ${schema.typeName}: ${messageOf(error)}`);
  }
}

export function readImported(reader: Reader, schema: DescMessage): unknown {
  try {
    // The copy gives bytes fields a plain Uint8Array that pins no network buffer.
    return fromBinary(schema, new Uint8Array(reader.rest()), { recursionLimit: MAX_DEPTH + 2 });
  } catch (error) {
    throw new ValueError(`is not a valid ${schema.typeName}: ${messageOf(error)}`);
  }
}
