// Two bytes on the wire can decode to a whole object, so a message's size does not bound its memory. The
// encoder and the decoder charge the same estimate of that memory to a budget, so any value that encodes
// also decodes. The contents of strings and bytes are not charged, because they take about as much
// memory as they took on the wire.
import type { Field, MessageDef } from "./model.js";
import { ValueError } from "./value-error.js";

const MAX_DECODED_BYTES = 256 * 2 ** 20;

/** About what V8 takes for a property or element, and for each kind of value that it can point to. */
export const POINTER_BYTES = 8;
export const OBJECT_BYTES = 32;
export const VALUE_BYTES = { bytes: 200, buffer: 200, date: 100, int64: 24 };
/** A guess at the instance that a codec makes. */
const INSTANCE_BYTES = 128;
export const COLLECTION_BYTES = { list: 64, record: 64, set: 200, map: 200 };

/** Limits the memory that one message may take when decoded. */
export class Budget {
  private remainingBytes = MAX_DECODED_BYTES;

  get spent(): number {
    return MAX_DECODED_BYTES - this.remainingBytes;
  }

  reset(): void {
    this.remainingBytes = MAX_DECODED_BYTES;
  }

  spend(bytes: number): void {
    this.remainingBytes -= bytes;
    if (this.remainingBytes < 0) throw overBudget();
  }
}

/**
 * The budget of the message that is being decoded, or that was decoded last. One instance is enough:
 * decoders run to their end at once, and the only user code that they run is a codec's `decode`.
 */
export const decodeBudget = new Budget();

function overBudget(): ValueError {
  return new ValueError(
    `takes the message past ${MAX_DECODED_BYTES / 2 ** 20} MiB of objects when decoded, which is the limit. Send it in parts, or as a stream`,
  );
}

/** The cost of one value of a field. The contents of a nested message are charged separately. */
export function elementCost({ type, codecs }: Field): number {
  const valueBytes = Object.hasOwn(VALUE_BYTES, type) ? VALUE_BYTES[type as keyof typeof VALUE_BYTES] : 0;
  return POINTER_BYTES + valueBytes + (codecs ? INSTANCE_BYTES : 0);
}

/** The cost of a message, without the elements of its collections. */
export function messageCost({ kind, fields }: MessageDef): number {
  const costs = fields.map((field) =>
    field.repeated ? COLLECTION_BYTES[field.repeated] : elementCost(field),
  );
  if (kind === "union") return Math.max(0, ...costs);
  return costs.reduce((sum, cost) => sum + cost, kind === "box" ? 0 : OBJECT_BYTES);
}
