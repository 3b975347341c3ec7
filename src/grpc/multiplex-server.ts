// The callee's end of the transport between replicas.
import { Metadata, status } from "@grpc/grpc-js";
import type { Limits } from "../config/limits.js";
import { systemClock, within } from "../runtime/platform.js";
import type { Method } from "../runtime/program.js";
import { type Endpoint, failure, isLast, type ToCallee } from "../runtime/transport.js";
import type { MayCall } from "./access.js";
import { Batcher, type Envelope, EXCHANGE_PATH, EXTEND_PATH, maxBatchBytes, readBatch } from "./batch.js";
import { groupOf, type Identity } from "./identity.js";
import { GrpcServer, type ServerCall, serverCredentials, streamOf } from "./server.js";
import { UnaryService } from "./unary-server.js";

/** How long the last replies get to leave before the connections are cut. */
const FLUSH_MS = 1000;

export interface MultiplexOptions {
  /** The app's methods. Without them, calls made under `multiplex = false` are not served. */
  readonly methods: readonly Method[];
  /** Turns on mutual TLS. A caller is then served only what `mayCall` grants its group. */
  readonly identity?: Identity;
  readonly mayCall?: MayCall;
}

export class MultiplexServer {
  private readonly server: GrpcServer;
  private readonly hangUps = new Set<() => void>();
  /** By connection, because reading a certificate costs more than a call. */
  private readonly endpoints = new WeakMap<object, Endpoint>();

  constructor(
    private readonly endpoint: Endpoint,
    limits: Limits,
    private readonly options: MultiplexOptions = { methods: [] },
  ) {
    this.server = new GrpcServer(limits, { maxMessageBytes: maxBatchBytes(limits), keepAlive: true });
    this.server.handle(EXCHANGE_PATH, true, (call) => this.exchange(call, this.endpointFor(call)));
    const unary = new UnaryService();
    this.server.handle(EXTEND_PATH, false, (call) => unary.extend(call));
    for (const { path, streams } of options.methods) {
      if (!streams) this.server.handle(path, false, (call) => unary.serve(call, this.endpointFor(call)));
    }
  }

  /** Listens on `host:port` or `unix:path`, and returns the port. */
  listen(address: string): Promise<number> {
    const { identity } = this.options;
    const credentials = serverCredentials(identity && { ...identity, clientCa: identity.ca });
    return new Promise((resolve, reject) => {
      this.server.grpc.bindAsync(address, credentials, (error, port) =>
        error ? reject(error) : resolve(port),
      );
    });
  }

  async close(): Promise<void> {
    for (const hangUp of this.hangUps) hangUp();
    await within(systemClock, FLUSH_MS, new Promise((resolve) => this.server.grpc.tryShutdown(resolve)));
    this.server.grpc.forceShutdown();
  }

  /** The endpoint as the caller's group may use it. */
  private endpointFor(call: ServerCall): Endpoint {
    const { identity, methods, mayCall } = this.options;
    if (!identity) return this.endpoint;
    const connection = streamOf(call)?.session ?? call;
    const known = this.endpoints.get(connection);
    if (known) return known;
    const group = groupOf(call.getAuthContext().sslPeerCertificate);
    const endpoint: Endpoint = {
      open: (request, reply) => {
        const component = methods[request.method]?.component;
        if (group && component && mayCall?.(group, component)) return this.endpoint.open(request, reply);
        reply(failure("denied", false, `no component in the group of ${group} has a ref to ${component}`));
        return () => {};
      },
    };
    this.endpoints.set(connection, endpoint);
    return endpoint;
  }

  private exchange(stream: ServerCall, endpoint: Endpoint): void {
    const calls = new Map<number, (frame: ToCallee) => void>();
    let paused = false;
    const readOn = (): void => {
      // A caller that does not read its replies gets to make no more calls.
      paused = batcher.backedUp && batcher.queuedBytes > 0;
      if (!paused) stream.startRead();
    };
    const batcher = new Batcher({
      write: (message, done) => stream.sendMessage(message, done),
      drained: () => paused && readOn(),
    });
    const hangUp = (code = status.OK, details = ""): void => {
      if (!this.hangUps.delete(hangUp)) return;
      for (const send of calls.values()) send({ kind: "cancel", reason: "cancelled" });
      calls.clear();
      batcher.flushAll();
      stream.sendStatus({ code, details });
    };
    const receive = ([id, frame]: Envelope): void => {
      if (frame.kind !== "call") {
        calls.get(id)?.(frame as ToCallee);
        if (frame.kind === "cancel") calls.delete(id);
        return;
      }
      let over = false;
      const send = endpoint.open(frame, (reply) => {
        over = isLast(reply);
        if (over) calls.delete(id);
        batcher.send(id, reply);
      });
      if (!over) calls.set(id, send);
    };

    this.hangUps.add(hangUp);
    stream.start({
      onReceiveMetadata() {
        stream.sendMetadata(new Metadata());
        batcher.open();
        readOn();
      },
      onReceiveMessage: (message: Buffer) => {
        if (!this.hangUps.has(hangUp)) return;
        const envelopes = readBatch(message);
        if (!envelopes) return hangUp(status.INTERNAL, "the caller sent a message that cannot be read");
        for (const envelope of envelopes) receive(envelope);
        readOn();
      },
      onReceiveHalfClose: () => hangUp(),
      onCancel: () => hangUp(),
    });
  }
}
