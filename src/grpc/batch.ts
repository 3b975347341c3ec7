// The wire format of proto/weaver/runtime/v1/runtime.proto, and the batching of frames into it.
import { REASONS } from "../component/errors.js";
import type { Limits } from "../config/limits.js";
import { systemClock } from "../runtime/platform.js";
import type { CallRequest, ToCallee, ToCaller } from "../runtime/transport.js";
import { Codecs } from "../schema/codec.js";
import { LARGE_BYTES, narrowLease, release } from "../schema/large-buffers.js";
import type { Types } from "../schema/model.js";
import type { WriteCallback } from "./framing.js";
import { enumOf, fields, object, STRING_MAP } from "./message-defs.js";

export const EXCHANGE_PATH = "/weaver.runtime.v1.ReplicaService/Exchange";
export const EXTEND_PATH = "/weaver.runtime.v1.ReplicaService/Extend";
/**
 * Under `multiplex = false`: the request header that holds the call, and the response header that marks
 * a batch.
 */
export const CALL_HEADER = "weaver-call-bin";
export const BATCH_HEADER = "weaver-batch";

export type Frame = CallRequest | ToCallee | ToCaller;
export type Envelope = [callId: number, frame: Frame];

/** In the order of their field numbers. */
const FRAMES = {
  call: object({
    method: "uint32",
    payload: "buffer",
    timeoutMs: "uint32",
    metadata: { type: "v1.Metadata", absent: "undefined" },
    traceparent: { type: "string", absent: "undefined" },
    tracestate: { type: "string", absent: "undefined" },
    baggage: { type: "string", absent: "undefined" },
    sdkHeaders: { type: "v1.Metadata", absent: "undefined" },
  }),
  result: object({ payload: "buffer" }),
  error: object({ payload: "buffer" }),
  item: object({ payload: "buffer" }),
  end: object({}),
  credit: object({ bytes: "uint32" }),
  extend: object({ timeoutMs: "uint32" }),
  cancel: object({ reason: "v1.Reason" }),
  failure: object({ reason: "v1.Reason", mayHaveRun: "bool", detail: "string" }),
  metadata: object({ part: "v1.Part", key: "string", value: "string" }),
};
const KINDS = Object.keys(FRAMES);

const TYPES: Types = {
  ...Object.fromEntries(
    Object.entries(FRAMES).map(([kind, def]) => [
      `frame.${kind}`,
      { ...def, constants: [{ key: "kind", value: kind, at: 0 }] },
    ]),
  ),
  "v1.Frame": {
    kind: "union",
    fields: fields(
      Object.fromEntries(
        KINDS.map((kind) => [kind, { type: `frame.${kind}`, when: [{ key: "kind", is: [kind] }] }]),
      ),
    ),
  },
  "v1.Envelope": { kind: "tuple", fields: fields({ callId: "uint32", frame: "v1.Frame" }) },
  "v1.Metadata": { kind: "box", fields: fields({ entries: STRING_MAP }) },
  "v1.Reason": enumOf(REASONS),
  "v1.Part": enumOf(["header", "trailer"]),
};

const batchCodec = new Codecs(TYPES, { borrow: true }).of<
  [Envelope[], tail: Buffer | undefined, sentAt: number]
>({
  kind: "tuple",
  fields: fields({
    envelopes: { type: "v1.Envelope", repeated: "list" },
    tail: { type: "buffer", absent: "undefined" },
    sentAt: "double",
  }),
});

export interface Batch {
  readonly envelopes: Envelope[];
  /** When the batch was written, in milliseconds on the sender's clock. */
  readonly sentAt: number;
}

/** A large payload is not copied into its batch, but follows it as the field `tail`. */
const TAIL_TAG = (2 << 3) | 2;
const EMPTY = Buffer.alloc(0);

/** No more frames are added to a batch once it holds this many bytes. */
const BATCH_BYTES = 256 * 1024;

/** The largest gRPC message that two replicas exchange: a full batch plus one frame of the maximum size. */
export function maxBatchBytes(limits: Limits): number {
  return 2 * BATCH_BYTES + limits.maxMessageBytes + 8 * limits.maxMetadataBytes;
}

/** Estimates a frame's size on the wire. */
export function sizeOf(frame: Frame): number {
  if (frame.kind === "metadata") return 64 + frame.key.length + 3 * frame.value.length;
  if (frame.kind === "failure") return 64 + 3 * frame.detail.length;
  let size = "payload" in frame ? 64 + frame.payload.length : 64;
  if (frame.kind === "call")
    for (const key in frame.metadata) size += 16 + key.length + 3 * (frame.metadata[key]?.length ?? 0);
  return size;
}

/** Encodes a batch, as parts to be written one after another. */
export function writeBatch(envelopes: Envelope[]): Buffer[] {
  const [id, last] = envelopes[envelopes.length - 1] as Envelope;
  const sentAt = systemClock.now();
  if (!("payload" in last) || last.payload.length < LARGE_BYTES)
    return [batchCodec.encode([envelopes, undefined, sentAt])];
  const prefix = [TAIL_TAG];
  for (let rest = last.payload.length; rest > 0; rest >>>= 7)
    prefix.push(rest > 127 ? (rest & 127) | 128 : rest);
  const head = batchCodec.encode([envelopes.with(-1, [id, { ...last, payload: EMPTY }]), undefined, sentAt]);
  return [head, Buffer.from(prefix), last.payload];
}

/** Decodes a batch. Returns undefined if `message` is not a valid batch. */
export function readBatch(message: Buffer): Batch | undefined {
  try {
    const [envelopes, tail, sentAt] = batchCodec.decode(message);
    if (!tail) return { envelopes, sentAt };
    // The tail takes over the message's memory, which may be reused before the other payloads are read.
    // So copy those payloads.
    for (const [, frame] of envelopes)
      if ("payload" in frame) Object.assign(frame, { payload: Buffer.from(frame.payload) });
    Object.assign((envelopes.at(-1) as Envelope)[1], { payload: tail });
    narrowLease(message, tail);
    return { envelopes, sentAt };
  } catch {
    return undefined;
  }
}

export interface BatchSink {
  write(parts: readonly Buffer[], done: WriteCallback): void;
  /** Called for each frame just before it is written. Returning false drops the frame. */
  beforeWrite?(envelope: Envelope): boolean;
  /** Called when the stream is no longer backed up. */
  drained?(): void;
}

/**
 * Writes all frames of one tick as one gRPC message, with no timer. While the stream is backed up,
 * frames wait here, where a call can still be withdrawn.
 */
export class Batcher {
  queuedBytes = 0;
  private queue: Envelope[] = [];
  private scheduled = false;
  private opened = false;
  /** Bytes that were written to the sink and that the network has not accepted yet. */
  private unsentBytes = 0;

  constructor(private readonly sink: BatchSink) {}

  get backedUp(): boolean {
    return !this.opened || this.unsentBytes >= BATCH_BYTES;
  }

  send(callId: number, frame: Frame): void {
    this.queue.push([callId, frame]);
    this.queuedBytes += sizeOf(frame);
    if (this.scheduled || this.backedUp) return;
    this.scheduled = true;
    // A nextTick callback scheduled from a promise runs after all ready promises, so the batch includes
    // the calls that they make.
    process.nextTick(this.flush);
  }

  /** Starts writing. */
  open(): void {
    this.opened = true;
    this.flush();
  }

  /** Writes all queued frames, even if the stream is backed up. */
  flushAll(): void {
    this.unsentBytes = -Infinity;
    this.flush();
  }

  private readonly flush = (): void => {
    this.scheduled = false;
    const { queue, sink } = this;
    let next = 0;
    while (next < queue.length && !this.backedUp) {
      const batch: Envelope[] = [];
      for (let bytes = 0; next < queue.length && bytes < BATCH_BYTES; next++) {
        const envelope = queue[next] as Envelope;
        const size = sizeOf(envelope[1]);
        this.queuedBytes -= size;
        if (sink.beforeWrite && !sink.beforeWrite(envelope)) continue;
        batch.push(envelope);
        bytes += size < LARGE_BYTES ? size : BATCH_BYTES;
      }
      if (batch.length > 0) this.write(writeBatch(batch));
    }
    if (next > 0) this.queue = next === queue.length ? [] : queue.slice(next);
  };

  private write(parts: Buffer[]): void {
    let length = 0;
    for (const part of parts) length += part.length;
    this.unsentBytes += length;
    this.sink.write(parts, (error) => {
      // After an error, the socket may still be reading the buffers, so their memory must not be reused.
      if (!error) for (const part of parts) release(part);
      const { backedUp } = this;
      this.unsentBytes -= length;
      if (!backedUp) return;
      this.flush();
      if (!this.backedUp) this.sink.drained?.();
    });
  }
}
