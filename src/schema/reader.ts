import { isUtf8 } from "node:buffer";
import { ValueError } from "./value-error.js";
import { MAX_DATE_MS, MIN_DATE_MS } from "./writer.js";

/** Up to this length, a loop in JavaScript beats a call into the native decoder. */
const SHORT_STRING = 12;
const MAX_GROUP_DEPTH = 100;
const floatBytes = new Uint8Array(8);
const floatView = new DataView(floatBytes.buffer);

/** The upper 32 bits of the varint that was read last. */
let high = 0;

function malformed(what: string): ValueError {
  return new ValueError(`is not valid protobuf: ${what}`);
}

/** Reads one message of untrusted protobuf. No method reads past its end or allocates more than it holds. */
export class Reader {
  /** Further occurrences of the same message field, which protobuf says to merge. */
  private laterParts: Buffer[] | undefined;

  constructor(
    private readonly buffer: Buffer,
    public pos = 0,
    readonly end = buffer.length,
  ) {}

  /** Reads a varint and returns its lower 32 bits. */
  uint32(): number {
    const { buffer, end } = this;
    let low = 0;
    high = 0;
    for (let shift = 0; shift < 70; shift += 7) {
      if (this.pos >= end) throw malformed("it ends in the middle of a value");
      const byte = buffer[this.pos++] as number;
      if (shift < 32) low |= (byte & 127) << shift;
      if (shift >= 28) high |= shift === 28 ? (byte & 127) >> 4 : (byte & 127) << (shift - 32);
      if (byte < 128) return low >>> 0;
    }
    throw malformed("a number is longer than 10 bytes");
  }

  /** Reads a tag or a length. */
  size(): number {
    const byte = this.buffer[this.pos] as number;
    if (byte < 128 && this.pos < this.end) {
      this.pos++;
      return byte;
    }
    const value = this.uint32();
    if (high !== 0) throw malformed("a tag or length is out of range");
    return value;
  }

  int32(): number {
    return this.uint32() | 0;
  }

  int64(): bigint {
    const low = this.uint32();
    return (BigInt(high) << 32n) | BigInt(low);
  }

  bool(): boolean {
    return this.uint32() !== 0 || high !== 0;
  }

  double(): number {
    return this.fixed(8).getFloat64(0, true);
  }

  float(): number {
    return this.fixed(4).getFloat32(0, true);
  }

  string(): string {
    const start = this.advance(this.size());
    const { buffer, pos } = this;
    if (pos - start <= SHORT_STRING) {
      let text = "";
      let i = start;
      while (i < pos && (buffer[i] as number) < 128) text += String.fromCharCode(buffer[i++] as number);
      if (i === pos) return text;
    }
    const text = buffer.toString(undefined, start, pos);
    if (text.includes("\ufffd") && !isUtf8(buffer.subarray(start, pos)))
      throw new ValueError("is not valid UTF-8");
    return text;
  }

  /** Reads bytes without copying them. */
  view(): Buffer {
    return this.buffer.subarray(this.advance(this.size()), this.pos);
  }

  /** Returns a reader for an embedded message. With `earlier`, adds to that one: see `whole`. */
  part(earlier?: Reader): Reader {
    if (!earlier) return new Reader(this.buffer, this.advance(this.size()), this.pos);
    earlier.laterParts ??= [];
    const part = this.view();
    if (part.length > 0) earlier.laterParts.push(part);
    return earlier;
  }

  /** Returns a reader over all parts of a message. */
  whole(): Reader {
    return this.laterParts ? new Reader(Buffer.concat([this.rest(), ...this.laterParts])) : this;
  }

  rest(): Buffer {
    return this.buffer.subarray(this.pos, this.end);
  }

  /** Reads this message as a Timestamp. A Date holds nothing finer than a millisecond. */
  date(): Date {
    let seconds = 0;
    let nanos = 0;
    while (this.pos < this.end) {
      const tag = this.size();
      if (tag === 8) seconds = this.uint32() + high * 2 ** 32;
      else if (tag === 16) nanos = this.int32();
      else this.skip(tag, tag >>> 3 === 1 || tag >>> 3 === 2);
    }
    const ms = seconds * 1000 + Math.floor(nanos / 1e6);
    if (nanos < 0 || nanos >= 1e9 || ms < MIN_DATE_MS || ms > MAX_DATE_MS) {
      throw new ValueError("is not a timestamp in the years 1 to 9999");
    }
    return new Date(ms);
  }

  /** Skips a field that the message does not have. A `known` one only gets here with the wrong wire type. */
  skip(tag: number, known: boolean, depth = 0): void {
    const wireType = tag & 7;
    if (known) throw malformed(`field ${tag >>> 3} has the wrong wire type, ${wireType}`);
    if (tag >>> 3 === 0) throw malformed("it has a field numbered 0");
    if (wireType === 0) this.uint32();
    else if (wireType === 1) this.advance(8);
    else if (wireType === 2) this.advance(this.size());
    else if (wireType === 5) this.advance(4);
    else if (wireType === 3 && depth < MAX_GROUP_DEPTH) {
      for (let inner = this.size(); inner !== tag + 1; inner = this.size())
        this.skip(inner, false, depth + 1);
    } else throw malformed(`field ${tag >>> 3} has wire type ${wireType}`);
  }

  /** Moves past `count` bytes and returns where they start. */
  private advance(count: number): number {
    const start = this.pos;
    if (count > this.end - start) throw malformed("it ends in the middle of a value");
    this.pos += count;
    return start;
  }

  private fixed(count: number): DataView {
    const start = this.advance(count);
    for (let i = 0; i < count; i++) floatBytes[i] = this.buffer[start + i] as number;
    return floatView;
  }
}
