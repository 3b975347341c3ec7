// The callee's end of the transport between replicas.
import { Metadata, Server, ServerCredentials, type ServerDuplexStream } from "@grpc/grpc-js";
import type { Limits } from "../config/limits.js";
import { systemClock, within } from "../runtime/platform.js";
import { type Endpoint, isLast, type ToCallee } from "../runtime/transport.js";
import { Batcher, batchCodec, type Envelope, EXCHANGE_PATH, maxBatchBytes } from "./batch.js";
import { asIs, sizeOptions } from "./channel.js";

/** How long the last replies get to leave before the connections are cut. */
const FLUSH_MS = 1000;

export class MultiplexServer {
  private readonly server: Server;
  private readonly batchers = new Set<Batcher>();

  constructor(
    private readonly endpoint: Endpoint,
    limits: Limits,
  ) {
    this.server = new Server(sizeOptions(maxBatchBytes(limits)));
    this.server.register(
      EXCHANGE_PATH,
      (stream: ServerDuplexStream<Buffer, Buffer>) => this.serve(stream),
      asIs,
      asIs,
      "bidi",
    );
  }

  listen(address: string): Promise<void> {
    return new Promise((resolve, reject) => {
      this.server.bindAsync(address, ServerCredentials.createInsecure(), (error) =>
        error ? reject(error) : resolve(),
      );
    });
  }

  async close(): Promise<void> {
    for (const batcher of this.batchers) batcher.end();
    await within(systemClock, FLUSH_MS, new Promise((resolve) => this.server.tryShutdown(resolve)));
    this.server.forceShutdown();
  }

  private serve(stream: ServerDuplexStream<Buffer, Buffer>): void {
    const calls = new Map<number, (frame: ToCallee) => void>();
    const batcher = new Batcher(stream);
    const hangUp = (): void => {
      if (!this.batchers.delete(batcher)) return;
      for (const send of calls.values()) send({ kind: "cancel", reason: "cancelled" });
      calls.clear();
      batcher.end();
    };
    const receive = ([id, frame]: Envelope): void => {
      if (frame.kind !== "call") {
        calls.get(id)?.(frame as ToCallee);
        if (frame.kind === "cancel") calls.delete(id);
        return;
      }
      let over = false;
      const send = this.endpoint.open(frame, (reply) => {
        over = isLast(reply);
        if (over) calls.delete(id);
        batcher.send(id, reply);
      });
      if (!over) calls.set(id, send);
    };

    this.batchers.add(batcher);
    stream.sendMetadata(new Metadata());
    batcher.open();
    stream.on("data", (message: Buffer) => {
      if (!stream.writable) return;
      let envelopes: Envelope[];
      try {
        envelopes = batchCodec.decode(message);
      } catch {
        return hangUp();
      }
      envelopes.forEach(receive);
      // A caller that does not read its replies gets to make no more calls.
      if (stream.writableNeedDrain) stream.pause();
    });
    stream.on("drain", () => stream.resume());
    stream.on("end", hangUp);
    stream.on("cancelled", hangUp);
  }
}
