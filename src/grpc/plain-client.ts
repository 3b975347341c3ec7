// Calls to a server outside the deployment, each an ordinary RPC: for `connect` and `external`.
import type { IncomingHttpHeaders, OutgoingHttpHeaders } from "node:http2";
import type { ConnectionOptions } from "node:tls";
import type { Limits } from "../config/limits.js";
import { creditCost, WINDOW_BYTES } from "../runtime/flow-control.js";
import { systemClock } from "../runtime/platform.js";
import type { Method, Program } from "../runtime/program.js";
import {
  type CallRequest,
  type Connection,
  type Failure,
  failure,
  isLast,
  type ToCallee,
  type ToCaller,
  WITHDRAWN,
} from "../runtime/transport.js";
import { outsideHeaders } from "../telemetry/propagation.js";
import { type ActiveRpc, BaseConnection, CONNECTION_CLOSED, type Reply, refuse } from "./base-connection.js";
import { type CallListener, ClientCall } from "./client-call.js";
import { fromResponseHeaders, toHeaders } from "./metadata.js";
import { OutsideChannel } from "./outside/outside-channel.js";
import type { ServerStatus } from "./status.js";
import { abortReason, codeOf, fromStatus } from "./status.js";

/** grpc-timeout has at most eight digits. */
const MAX_TIMEOUT_MS = 99_999_999;
/** grpc-js reads a longer timeout as negative, so a longer timeout is not sent. */
const GRPC_JS_MAX_TIMEOUT_MS = 24 * 24 * 3600 * 1000;

export interface PlainOptions {
  readonly address: string;
  readonly tls: ConnectionOptions | undefined;
  /** Sent with every call. Overrides any context metadata with the same key. */
  readonly metadata: Readonly<Record<string, string>>;
  /** The keys of context metadata to send. By default, all. */
  readonly forward?: readonly string[];
}

export class PlainConnection extends BaseConnection implements Connection {
  constructor(
    readonly program: Program,
    limits: Limits,
    readonly options: PlainOptions,
  ) {
    super(new OutsideChannel(options.address, { maxMessageBytes: limits.maxMessageBytes, tls: options.tls }));
  }

  open(request: CallRequest, reply: Reply): (frame: ToCallee) => void {
    return this.closing ? refuse(reply, CONNECTION_CLOSED) : new PlainCall(this, request, reply).start();
  }
}

class PlainCall implements ActiveRpc, CallListener {
  private readonly method: Method;
  private readonly call: ClientCall;
  private deadline: number;
  private credit = WINDOW_BYTES;
  private result: Buffer | undefined;
  /** The response's headers, until they are delivered with the first item or with the last frame. */
  private responseHeaders: IncomingHttpHeaders | undefined;
  /** Frames that wait for the reader's credit. */
  private readonly pendingFrames: ToCaller[] = [];
  private finished = false;

  constructor(
    private readonly connection: PlainConnection,
    private readonly request: CallRequest,
    private readonly reply: Reply,
  ) {
    this.method = connection.program.methods[request.method] as Method;
    this.call = new ClientCall(connection.channel, this.method.path, this, this.method.input !== undefined);
    this.deadline = request.timeoutMs ? systemClock.now() + request.timeoutMs : Infinity;
  }

  start(): (frame: ToCallee) => void {
    this.connection.add(this);
    this.call.start();
    return (frame) => {
      if (!this.finished) this.receive(frame);
      return !this.call.started && WITHDRAWN;
    };
  }

  failCalls(detail: string): void {
    this.send(failure("unavailable", this.call.started, detail));
  }

  headers(): OutgoingHttpHeaders {
    const { metadata, forward } = this.connection.options;
    const inherited = Object.entries(this.request.metadata ?? {}).filter(
      ([key]) => !Object.hasOwn(metadata, key) && (!forward || forward.includes(key)),
    );
    const headers = toHeaders([...inherited, ...outsideHeaders(this.request), ...Object.entries(metadata)]);
    const leftMs = Math.max(1, this.deadline - systemClock.now());
    if (leftMs <= MAX_TIMEOUT_MS) headers["grpc-timeout"] = `${leftMs}m`;
    else if (leftMs < GRPC_JS_MAX_TIMEOUT_MS) headers["grpc-timeout"] = `${Math.ceil(leftMs / 1000)}S`;
    return headers;
  }

  started(call: ClientCall): void {
    const { input } = this.method;
    if (!input?.isOnlyArgument) call.write([this.request.payload]);
    if (input) process.nextTick(() => this.send({ kind: "credit", bytes: WINDOW_BYTES }));
    else call.end();
  }

  responded(headers: IncomingHttpHeaders): void {
    this.responseHeaders = headers;
  }

  message(payload: Buffer): void {
    if (this.method.streamsResult) {
      this.queueMetadata();
      this.deliver({ kind: "item", payload });
    } else if (this.result) this.send(failure("protocol", true, "the server sent more than one response"));
    else this.result = payload;
  }

  ended(outcome: ServerStatus | Failure): void {
    const last = this.lastFrame(outcome);
    // The call path takes metadata as proof that the method ran.
    if (last.kind !== "failure" || last.mayHaveRun)
      this.queueMetadata(outcome.kind === "status" ? outcome.trailers : undefined);
    this.deliver(last);
  }

  private queueMetadata(trailers?: IncomingHttpHeaders): void {
    const queue = (part: "header" | "trailer", headers: IncomingHttpHeaders): void => {
      for (const [key, value] of Object.entries(fromResponseHeaders(headers)))
        this.pendingFrames.push({ kind: "metadata", part, key, value });
    };
    if (this.responseHeaders) queue("header", this.responseHeaders);
    this.responseHeaders = undefined;
    if (trailers) queue("trailer", trailers);
  }

  private lastFrame(outcome: ServerStatus | Failure): ToCaller {
    if (outcome.kind === "status" && outcome.code === 0) {
      return this.result ? { kind: "result", payload: this.result } : { kind: "end" };
    }
    // At the deadline a server sends DEADLINE_EXCEEDED or resets the stream, possibly before the local
    // timer fires.
    const mayBeTimeout =
      outcome.kind === "status" ? outcome.code === codeOf("DEADLINE_EXCEEDED") : outcome.mayHaveRun;
    if (mayBeTimeout && abortReason(this.deadline) === "deadline")
      return failure("deadline", true, "its deadline passed");
    if (outcome.kind === "failure") return outcome;
    return fromStatus(outcome, this.connection.program.errors, this.method);
  }

  private receive(frame: ToCallee): void {
    switch (frame.kind) {
      case "item":
        this.call.write([frame.payload], () =>
          this.send({ kind: "credit", bytes: creditCost(frame.payload) }),
        );
        break;
      case "end":
        this.call.end();
        break;
      case "credit":
        this.credit += frame.bytes;
        this.deliver();
        break;
      case "error":
        // gRPC cannot carry a client's error, so the call is cancelled and its caller gets the error back.
        this.call.cancel();
        this.deliver(frame);
        break;
      case "extend":
        if (!this.call.started)
          this.deadline = frame.timeoutMs ? systemClock.now() + frame.timeoutMs : Infinity;
        break;
      case "cancel":
        if (frame.reason === "deadline") this.call.cancel(this.deadline);
        this.finish();
    }
  }

  private deliver(frame?: ToCaller): void {
    const { pendingFrames } = this;
    if (frame) pendingFrames.push(frame);
    for (
      let next = pendingFrames[0];
      next && (next.kind !== "item" || this.credit > 0);
      next = pendingFrames[0]
    ) {
      pendingFrames.shift();
      if (next.kind === "item") this.credit -= creditCost(next.payload);
      this.send(next);
    }
    if (pendingFrames.length > 0) this.call.pause();
    else if (!frame) this.call.resume();
  }

  private send(frame: ToCaller): void {
    if (this.finished) return;
    if (isLast(frame)) this.finish();
    this.reply(frame);
  }

  private finish(): void {
    this.finished = true;
    this.call.cancel();
    this.connection.remove(this);
  }
}
