// A transport that makes each call an ordinary RPC of the generated service.
import {
  type Client,
  type ClientDuplexStream,
  connectivityState,
  type StatusObject,
  status,
} from "@grpc/grpc-js";
import type { Limits } from "../config/limits.js";
import { Credit, costOf, WINDOW_BYTES } from "../runtime/flow.js";
import type { Method, Program } from "../runtime/program.js";
import {
  type Connection,
  failure,
  isLast,
  type Request,
  type ToCallee,
  type ToCaller,
  type Transport,
} from "../runtime/transport.js";
import { asIs, Channel, CONNECT_TIMEOUT_MS } from "./channel.js";
import { toGrpcMetadata } from "./metadata.js";
import { fromStatus } from "./status.js";

/** grpc-js reads a longer grpc-timeout as a negative one. */
const MAX_TIMEOUT_MS = 24 * 24 * 3600 * 1000;

export function plainTransport(program: Program, limits: Limits): Transport {
  return { connect: (address) => new PlainConnection(new Channel(address, limits.maxMessageBytes), program) };
}

class PlainConnection implements Connection {
  private readonly calls = new Set<PlainCall>();
  private closing = false;

  constructor(
    private readonly channel: Channel,
    private readonly program: Program,
  ) {}

  get closed(): boolean {
    return this.closing && this.calls.size === 0;
  }

  open(request: Request, reply: (frame: ToCaller) => void): (frame: ToCallee) => void {
    const call = new PlainCall(this.program, request, reply, () => {
      this.calls.delete(call);
      if (this.closed) this.channel.discard();
    });
    this.calls.add(call);
    if (this.closing) process.nextTick(() => call.lose("the connection is closed"));
    else this.whenConnected(call, this.channel.client, Date.now() + CONNECT_TIMEOUT_MS);
    return (frame) => call.receive(frame);
  }

  close(now: boolean): void {
    this.closing = true;
    if (now) for (const call of this.calls) call.lose("the connection was closed");
    if (this.closed) this.channel.discard();
  }

  /** A call starts only on an open connection, so that a failure to connect provably did not run it. */
  private whenConnected(call: PlainCall, client: Client, deadline: number): void {
    const channel = client.getChannel();
    const state = channel.getConnectivityState(true);
    const giveUp = (): void => {
      this.channel.discard(client);
      process.nextTick(() => call.lose(`cannot connect to ${this.channel.address}`));
    };
    if (state === connectivityState.READY) call.start(client);
    else if (state === connectivityState.TRANSIENT_FAILURE || state === connectivityState.SHUTDOWN) giveUp();
    else
      channel.watchConnectivityState(state, deadline, (late) =>
        late ? giveUp() : this.whenConnected(call, client, deadline),
      );
  }
}

class PlainCall {
  private readonly method: Method;
  private readonly deadline: number;
  private readonly credit = new Credit(WINDOW_BYTES);
  private stream: ClientDuplexStream<Buffer, Buffer> | undefined;
  private over = false;

  constructor(
    private readonly program: Program,
    private readonly request: Request,
    private readonly reply: (frame: ToCaller) => void,
    private readonly onOver: () => void,
  ) {
    this.method = program.methods[request.method] as Method;
    const { timeoutMs } = request;
    this.deadline = timeoutMs > 0 && timeoutMs < MAX_TIMEOUT_MS ? Date.now() + timeoutMs : Infinity;
  }

  start(client: Client): void {
    if (this.over) return;
    const { method, request, deadline } = this;
    const metadata = toGrpcMetadata(Object.entries(request.metadata ?? {}));
    if (request.traceparent) metadata.set("traceparent", request.traceparent);
    if (request.tracestate) metadata.set("tracestate", request.tracestate);
    const stream = client.makeBidiStreamRequest(method.path, asIs, asIs, metadata, { deadline });
    this.stream = stream;
    // grpc-js emits an error without destroying the stream, and an iterator that saw it would drop
    // the messages before it.
    const emit = stream.emit.bind(stream);
    stream.emit = (event: string, ...args: unknown[]) => event !== "error" && emit(event, ...args);
    if (!method.input?.alone) stream.write(request.payload);
    if (method.input) process.nextTick(() => this.send({ kind: "credit", bytes: WINDOW_BYTES }));
    else stream.end();
    void this.read(stream);
  }

  receive(frame: ToCallee): void {
    if (this.over) return;
    if (frame.kind === "item")
      this.stream?.write(frame.payload, () => this.send({ kind: "credit", bytes: costOf(frame.payload) }));
    else if (frame.kind === "end") this.stream?.end();
    else if (frame.kind === "credit") this.credit.add(frame.bytes);
    // gRPC cannot carry a client's error, so the call is cancelled and its caller gets the error back.
    else if (frame.kind === "error") this.send(frame);
    else if (frame.kind === "cancel") this.finish();
  }

  lose(detail: string): void {
    this.send(failure("unavailable", this.stream !== undefined, detail));
  }

  private async read(stream: ClientDuplexStream<Buffer, Buffer>): Promise<void> {
    const ended = new Promise<StatusObject>((resolve) => stream.on("status", resolve));
    const messages: AsyncIterableIterator<Buffer> = stream.iterator({ destroyOnReturn: false });
    let result: Buffer | undefined;
    if (!this.method.streamsResult) for await (result of messages);
    else {
      await this.credit.spend(messages, (payload) => {
        this.send({ kind: "item", payload });
        return payload;
      });
    }
    const outcome = await ended;
    if (outcome.code !== status.OK) this.send(fromStatus(outcome, this.program.errors));
    else this.send(result ? { kind: "result", payload: result } : { kind: "end" });
  }

  private send(frame: ToCaller): void {
    if (this.over) return;
    if (isLast(frame)) this.finish();
    this.reply(frame);
  }

  private finish(): void {
    this.over = true;
    this.credit.close();
    this.stream?.cancel();
    this.onOver();
  }
}
