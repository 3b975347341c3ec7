import { mismatch, ValueError } from "./value-error.js";
import { isBytes, isDate } from "./values.js";

/** A protobuf Timestamp spans the years 1 to 9999. */
export const MIN_DATE_MS = -62_135_596_800_000;
export const MAX_DATE_MS = 253_402_300_799_999;

const SCRATCH_BYTES = 16 * 1024;
/** Up to this length, a loop in JavaScript beats a call into the native encoder. */
const SHORT_STRING = 32;

function varintSize(value: number): number {
  return value < 2 ** 7 ? 1 : value < 2 ** 14 ? 2 : value < 2 ** 21 ? 3 : value < 2 ** 28 ? 4 : 5;
}

function viewOf(buffer: Buffer): DataView {
  return new DataView(buffer.buffer, buffer.byteOffset, buffer.length);
}

export function checkString(value: unknown): asserts value is string {
  if (typeof value !== "string") throw mismatch(value, "a string");
  if (!value.isWellFormed()) throw new ValueError("has a lone surrogate, which UTF-8 cannot carry");
}

/**
 * Writes protobuf wire format. Each scalar's method refuses a value that it could not write
 * exactly, which is why this is not @bufbuild/protobuf's writer.
 */
export class Writer {
  private readonly scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
  private readonly scratchView = viewOf(this.scratch);
  private buffer = this.scratch;
  private view = this.scratchView;
  private pos = 0;

  /** Returns the bytes written, and makes the writer empty again. */
  finish(): Buffer {
    const { buffer, pos } = this;
    this.pos = 0;
    if (buffer !== this.scratch) {
      this.buffer = this.scratch;
      this.view = this.scratchView;
      return buffer.subarray(0, pos);
    }
    const bytes = Buffer.allocUnsafe(pos);
    if (pos > 64) buffer.copy(bytes, 0, 0, pos);
    else for (let i = 0; i < pos; i++) bytes[i] = buffer[i] as number;
    return bytes;
  }

  /** Writes a tag, a length or another number that is known to be a uint32. */
  varint(value: number): void {
    this.reserve(5);
    this.pos = this.putVarint(value, this.pos);
  }

  /** Starts a length-delimited value. Pass the result to `join` at its end. */
  fork(): number {
    this.reserve(1);
    return ++this.pos;
  }

  join(start: number): void {
    const length = this.pos - start;
    const extra = varintSize(length) - 1;
    if (extra > 0) {
      this.reserve(extra);
      this.buffer.copyWithin(start + extra, start, this.pos);
      this.pos += extra;
    }
    this.putVarint(length, start - 1);
  }

  string(value: unknown): void {
    if (typeof value === "string" && value.length <= SHORT_STRING && this.ascii(value)) return;
    checkString(value);
    const length = Buffer.byteLength(value);
    this.varint(length);
    this.reserve(length);
    this.pos += this.buffer.write(value, this.pos, length);
  }

  double(value: unknown): void {
    if (typeof value !== "number") throw mismatch(value, "a number");
    this.reserve(8);
    this.view.setFloat64(this.pos, value, true);
    this.pos += 8;
  }

  float(value: unknown): void {
    if (typeof value !== "number" || Number.isFinite(value) !== Number.isFinite(Math.fround(value))) {
      throw mismatch(value, "a number in the range of a 32-bit float");
    }
    this.reserve(4);
    this.view.setFloat32(this.pos, value, true);
    this.pos += 4;
  }

  int32(value: unknown): void {
    if (typeof value !== "number" || (value | 0) !== value) throw mismatch(value, "a 32-bit integer");
    this.varint64(value >>> 0, value < 0 ? 0xffffffff : 0);
  }

  uint32(value: unknown): void {
    if (typeof value !== "number" || value >>> 0 !== value)
      throw mismatch(value, "an unsigned 32-bit integer");
    this.varint(value);
  }

  int64(value: unknown): void {
    if (typeof value !== "bigint" || BigInt.asIntN(64, value) !== value) {
      throw mismatch(value, "a bigint in the range of a signed 64-bit integer");
    }
    this.varint64(Number(BigInt.asUintN(32, value)), Number(BigInt.asUintN(32, value >> 32n)));
  }

  bool(value: unknown): void {
    if (typeof value !== "boolean") throw mismatch(value, "a boolean");
    this.varint(value ? 1 : 0);
  }

  bytes(value: unknown): void {
    if (!isBytes(value)) throw mismatch(value, "a Uint8Array");
    this.varint(value.length);
    this.raw(value);
  }

  raw(bytes: Uint8Array): void {
    this.reserve(bytes.length);
    this.buffer.set(bytes, this.pos);
    this.pos += bytes.length;
  }

  date(value: unknown): void {
    const ms = isDate(value) ? value.getTime() : Number.NaN;
    if (!(ms >= MIN_DATE_MS && ms <= MAX_DATE_MS))
      throw mismatch(value, "a valid Date in the years 1 to 9999");
    const seconds = Math.floor(ms / 1000);
    const nanos = (ms - seconds * 1000) * 1e6;
    const start = this.fork();
    if (seconds !== 0) {
      this.varint(8);
      this.varint64(seconds >>> 0, Math.floor(seconds / 2 ** 32) >>> 0);
    }
    if (nanos !== 0) {
      this.varint(16);
      this.varint(nanos);
    }
    this.join(start);
  }

  private ascii(text: string): boolean {
    this.reserve(text.length + 1);
    const { buffer } = this;
    let pos = this.pos;
    buffer[pos++] = text.length;
    for (let i = 0; i < text.length; i++) {
      const code = text.charCodeAt(i);
      if (code > 127) return false;
      buffer[pos++] = code;
    }
    this.pos = pos;
    return true;
  }

  private varint64(low: number, high: number): void {
    this.reserve(10);
    while (high !== 0) {
      this.buffer[this.pos++] = (low & 127) | 128;
      low = ((low >>> 7) | (high << 25)) >>> 0;
      high >>>= 7;
    }
    this.pos = this.putVarint(low, this.pos);
  }

  private putVarint(value: number, pos: number): number {
    const { buffer } = this;
    while (value > 127) {
      buffer[pos++] = (value & 127) | 128;
      value >>>= 7;
    }
    buffer[pos] = value;
    return pos + 1;
  }

  private reserve(count: number): void {
    if (this.pos + count <= this.buffer.length) return;
    // The slack keeps the fields after one large value from forcing a second copy of it.
    const grown = Buffer.allocUnsafeSlow(Math.max(this.buffer.length * 2, this.pos + count + 1024));
    this.buffer.copy(grown, 0, 0, this.pos);
    this.buffer = grown;
    this.view = viewOf(grown);
  }
}
