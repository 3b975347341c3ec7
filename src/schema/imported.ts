// Messages that protobuf-es generated are encoded by protobuf-es.
import { create, type DescMessage, fromBinary, type Message, toBinary } from "@bufbuild/protobuf";
import { messageOf } from "../component/user-error.js";
import { checkMessage } from "./check-imported.js";
import type { Codec } from "./codec.js";
import { MAX_DEPTH, propertyStep, ValueError } from "./value-error.js";

/** Takes a message, or the object that `create` would make one from. */
export function encodeImported(schema: DescMessage, value: unknown): Uint8Array {
  checkMessage(schema, value);
  try {
    return toBinary(schema, create(schema, value as Message));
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
