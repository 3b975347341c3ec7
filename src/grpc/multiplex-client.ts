// The caller's end of the transport between replicas. See runtime.proto for the protocol.
import type { ClientDuplexStream, StatusObject } from "@grpc/grpc-js";
import type { Limits } from "../config/limits.js";
import type { Method } from "../runtime/program.js";
import {
  type Connection,
  failure,
  isLast,
  type Request,
  type ToCallee,
  type ToCaller,
  type Transport,
} from "../runtime/transport.js";
import { Batcher, batchCodec, type Envelope, EXCHANGE_PATH, maxBatchBytes, sizeOf } from "./batch.js";
import { asIs, Channel, CONNECT_TIMEOUT_MS } from "./channel.js";

type Reply = (frame: ToCaller) => void;

export function multiplexTransport(methods: readonly Method[], limits: Limits): Transport {
  return {
    connect: (address) =>
      new MultiplexConnection(new Channel(address, maxBatchBytes(limits)), methods, limits),
  };
}

class MultiplexConnection implements Connection {
  private readonly exchanges = new Set<Exchange>();
  /** The exchange of all unary calls. */
  private shared: Exchange | undefined;
  private closing = false;

  constructor(
    private readonly channel: Channel,
    private readonly methods: readonly Method[],
    private readonly limits: Limits,
  ) {}

  get closed(): boolean {
    return this.closing && this.exchanges.size === 0;
  }

  open(request: Request, reply: Reply): (frame: ToCallee) => void {
    const queued = this.shared?.queuedBytes ?? 0;
    if (this.closing) return refuse(reply, failure("unavailable", false, "the connection is closed"));
    if (queued > 0 && queued + sizeOf(request) > this.limits.maxQueuedBytes) {
      const detail = `${queued} bytes wait to be written to the replica, and max_queued_size allows ${this.limits.maxQueuedBytes}`;
      return refuse(reply, failure("overloaded", false, detail));
    }
    if (!this.methods[request.method]?.streams) {
      this.shared ??= this.newExchange();
      return this.shared.open(request, reply);
    }
    const exchange = this.newExchange();
    const send = exchange.open(request, reply);
    exchange.closeWhenIdle();
    return send;
  }

  close(now: boolean): void {
    this.closing = true;
    for (const exchange of this.exchanges) {
      if (now) exchange.fail("the connection was closed");
      else exchange.retire();
    }
    if (this.closed) this.channel.discard();
  }

  private newExchange(): Exchange {
    const { client } = this.channel;
    const exchange = new Exchange(client.makeBidiStreamRequest(EXCHANGE_PATH, asIs, asIs), (connected) => {
      this.exchanges.delete(exchange);
      if (this.shared === exchange) this.shared = undefined;
      if (this.closed) this.channel.discard();
      else if (!connected) this.channel.discard(client);
    });
    this.exchanges.add(exchange);
    return exchange;
  }
}

function refuse(reply: Reply, frame: ToCaller): () => void {
  process.nextTick(reply, frame);
  return () => {};
}

/** One gRPC stream, and the calls on it. */
class Exchange {
  private readonly calls = new Map<number, { reply: Reply; written: boolean }>();
  private readonly batcher: Batcher;
  private readonly connectTimer: NodeJS.Timeout;
  private lastId = 0;
  private connected = false;
  private lastCalls = false;
  private over = false;

  constructor(
    private readonly stream: ClientDuplexStream<Buffer, Buffer>,
    private readonly onOver: (connected: boolean) => void,
  ) {
    this.batcher = new Batcher(stream, (envelope) => this.commit(envelope));
    this.connectTimer = setTimeout(
      () => this.fail("the replica did not accept a connection"),
      CONNECT_TIMEOUT_MS,
    );
    stream.on("metadata", () => {
      this.connected = true;
      clearTimeout(this.connectTimer);
      this.batcher.open();
    });
    stream.on("data", (message: Buffer) => this.receive(message));
    stream.on("error", () => {});
    stream.on("status", ({ details }: StatusObject) => {
      const detail = this.connected
        ? "the connection to the replica was lost"
        : `cannot connect to the replica: ${details}`;
      if (stream.readableEnded) this.fail(detail);
      else stream.on("end", () => this.fail(detail));
    });
  }

  get queuedBytes(): number {
    return this.batcher.queuedBytes;
  }

  open(request: Request, reply: Reply): (frame: ToCallee) => void {
    do this.lastId = (this.lastId + 1) & 0x3fffffff;
    while (this.calls.has(this.lastId));
    const id = this.lastId;
    const call = { reply, written: false };
    this.calls.set(id, call);
    this.batcher.send(id, request);
    return (frame) => {
      if (this.calls.get(id) !== call) return;
      if (call.written || frame.kind !== "cancel") this.batcher.send(id, frame);
      if (frame.kind === "cancel") this.forget(id);
    };
  }

  closeWhenIdle(): void {
    this.lastCalls = true;
    if (this.calls.size > 0 || !this.finish()) return;
    // Ending, unlike cancelling, lets a last "cancel" frame and its reason arrive.
    if (this.connected) this.batcher.end();
    setTimeout(() => this.stream.cancel(), this.connected ? CONNECT_TIMEOUT_MS : 0).unref();
  }

  /** Gives back the calls that have not been written, and lets the others finish. */
  retire(): void {
    for (const [id, { reply, written }] of this.calls) {
      if (written) continue;
      this.calls.delete(id);
      refuse(reply, failure("unavailable", false, "the replica has left"));
    }
    this.closeWhenIdle();
  }

  fail(detail: string, reason: "unavailable" | "protocol" = "unavailable"): void {
    if (!this.finish()) return;
    this.stream.cancel();
    const calls = [...this.calls.values()];
    this.calls.clear();
    for (const { reply, written } of calls) reply(failure(reason, written, detail));
  }

  private finish(): boolean {
    if (this.over) return false;
    this.over = true;
    clearTimeout(this.connectTimer);
    this.onOver(this.connected);
    return true;
  }

  private commit([id, frame]: Envelope): boolean {
    const call = this.calls.get(id);
    if (call) call.written = true;
    return call !== undefined || frame.kind === "cancel";
  }

  private receive(message: Buffer): void {
    let envelopes: Envelope[];
    try {
      envelopes = batchCodec.decode(message);
    } catch {
      return void this.fail("the replica sent a message that cannot be read", "protocol");
    }
    for (const [id, frame] of envelopes as [number, ToCaller][]) {
      const call = this.calls.get(id);
      if (call && isLast(frame)) this.forget(id);
      call?.reply(frame);
    }
  }

  private forget(id: number): void {
    this.calls.delete(id);
    if (this.lastCalls) this.closeWhenIdle();
  }
}
