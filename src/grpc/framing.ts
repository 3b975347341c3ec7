// gRPC's framing of messages on an HTTP/2 stream: a flag for compression, a 32-bit length, the bytes.
import type { Writable } from "node:stream";
import { gunzipSync, inflateSync } from "node:zlib";
import type { Reason } from "../component/errors.js";

const PREFIX_BYTES = 5;
/** Below this size, a copy costs less than a second write. */
const COPY_BYTES = 16 * 1024;

/** Writes one message, made of `parts`. */
export function writeMessage(stream: Writable, parts: readonly Buffer[], done?: () => void): void {
  let length = 0;
  for (const part of parts) length += part.length;
  const whole = parts.length === 1 && length < COPY_BYTES ? (parts[0] as Buffer) : undefined;
  const head = Buffer.allocUnsafe(PREFIX_BYTES + (whole?.length ?? 0));
  head[0] = 0;
  head.writeUInt32BE(length, 1);
  if (whole) {
    head.set(whole, PREFIX_BYTES);
    stream.write(head, done);
    return;
  }
  stream.cork();
  for (const [index, part] of [head, ...parts].entries())
    stream.write(part, index === parts.length ? done : undefined);
  stream.uncork();
}

/** Decompresses a message, or says why it cannot. It stops at `maxBytes`, whatever the data unfolds to. */
export function decompress(
  bytes: Buffer,
  encoding: unknown,
  maxBytes: number,
): Buffer | [Reason, detail: string] {
  if (encoding !== "gzip" && encoding !== "deflate")
    return [
      "protocol",
      `a message is compressed, and its grpc-encoding is ${encoding ?? "not set"}. Use gzip or deflate`,
    ];
  try {
    return (encoding === "deflate" ? inflateSync : gunzipSync)(bytes, { maxOutputLength: maxBytes });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ERR_BUFFER_TOO_LARGE")
      return ["protocol", "a compressed message is corrupt"];
    return [
      "too-large",
      `a message of ${bytes.length} bytes decompresses to more than ${maxBytes}, the limit that max_message_size sets`,
    ];
  }
}

export interface MessageSink {
  message(bytes: Buffer, compressed: boolean): void;
  /** A message is announced that is over the limit. Nothing more is read. */
  tooLarge(length: number): void;
}

/** Cuts a stream's chunks into messages. It holds only what has arrived, whatever length is announced. */
export class MessageReader {
  private chunks: Buffer[] = [];
  private held = 0;
  private needed = PREFIX_BYTES;

  constructor(
    private readonly maxBytes: number,
    private readonly sink: MessageSink,
  ) {}

  /** Whether the chunks so far end within a message. */
  get partial(): boolean {
    return this.held > 0;
  }

  push(chunk: Buffer): void {
    if (this.needed === Infinity) return;
    if (this.held > 0) {
      // The chunk's rest is read apart, or the start of each large message would be copied twice.
      const used = Math.min(chunk.length, this.needed - this.held);
      this.chunks.push(chunk.subarray(0, used));
      this.held += used;
      if (this.held < this.needed) return;
      const whole = Buffer.concat(this.chunks, this.held);
      this.chunks = [];
      this.held = 0;
      this.push(whole);
      if (used < chunk.length) this.push(chunk.subarray(used));
      return;
    }
    let at = 0;
    this.needed = PREFIX_BYTES;
    while (chunk.length - at >= PREFIX_BYTES) {
      const length = chunk.readUInt32BE(at + 1);
      if (length > this.maxBytes) {
        this.needed = Infinity;
        return void this.sink.tooLarge(length);
      }
      const end = at + PREFIX_BYTES + length;
      if (end > chunk.length) {
        this.needed = end - at;
        break;
      }
      this.sink.message(chunk.subarray(at + PREFIX_BYTES, end), chunk[at] !== 0);
      at = end;
    }
    this.held = chunk.length - at;
    if (this.held > 0) this.chunks.push(chunk.subarray(at));
  }
}
