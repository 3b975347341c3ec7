// Messages that protobuf-es generated are encoded by protobuf-es.
import { create, type DescMessage, fromBinary, isMessage, type Message, toBinary } from "@bufbuild/protobuf";
import { messageOf } from "../component/user-error.js";
import type { Codec } from "./codec.js";
import { MAX_DEPTH, mismatch, propertyStep, tooDeep, ValueError } from "./value-error.js";
import { isBytes, isPlainObject } from "./values.js";
import { checkString } from "./writer.js";

/** Refuses what protobuf-es would change or choke on: lone surrogates, cycles and great depth. */
function checkTree(value: unknown, depth: number): void {
  if (typeof value === "string") checkString(value);
  if (typeof value !== "object" || value === null || isBytes(value)) return;
  if (depth > MAX_DEPTH / 2) throw tooDeep();
  for (const [key, child] of Object.entries(value)) {
    try {
      checkString(key);
      checkTree(child, depth + 1);
    } catch (error) {
      throw ValueError.within(error, Array.isArray(value) ? `[${key}]` : propertyStep(key), value);
    }
  }
}

/** Takes a message, or the plain object that `create` would make one from. */
export function encodeImported(schema: DescMessage, value: unknown): Uint8Array {
  if (!isPlainObject(value) || ("$typeName" in value && !isMessage(value, schema)))
    throw mismatch(value, `a ${schema.typeName}`);
  checkTree(value, 0);
  try {
    return toBinary(schema, create(schema, value));
  } catch (error) {
    throw new ValueError(`is not a valid ${schema.typeName}: ${messageOf(error)}`);
  }
}

export function decodeImported(schema: DescMessage, bytes: Uint8Array): Message {
  try {
    // The copy gives bytes fields a plain Uint8Array that pins no network buffer.
    return fromBinary(schema, new Uint8Array(bytes), { recursionLimit: MAX_DEPTH + 2 });
  } catch (error) {
    throw new ValueError(`is not a valid ${schema.typeName}: ${messageOf(error)}`);
  }
}

export function importedCodec(schema: DescMessage, key: string): Codec {
  function named<T>(run: () => T): T {
    try {
      return run();
    } catch (error) {
      throw ValueError.within(error, propertyStep(key));
    }
  }
  return {
    encode(value) {
      const bytes = named(() => encodeImported(schema, value));
      return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    },
    decode: (bytes) => named(() => decodeImported(schema, bytes)),
  };
}
