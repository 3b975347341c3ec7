// One call from an outside gRPC client, forwarded through the ordinary call path.
import { once } from "node:events";
import { setImmediate } from "node:timers/promises";
import type {
  Metadata as GrpcMetadata,
  ServerDuplexStream,
  ServerUnaryCall,
  sendUnaryData,
} from "@grpc/grpc-js";
import { StatusError } from "../component/errors.js";
import { Lifetime } from "../component/lifetime.js";
import { runInScope, Scope } from "../component/scope.js";
import type { Limits } from "../config/limits.js";
import { callError, describeUndecodable, encodeFor, overLimit, oversize } from "../runtime/call-errors.js";
import type { Admission } from "../runtime/dispatcher.js";
import type { ErrorCodec } from "../runtime/error-codec.js";
import type { Method } from "../runtime/program.js";
import type { Entrance, ServedSpan } from "../telemetry/calls.js";
import { fromGrpcMetadata, toGrpcMetadata } from "./metadata.js";
import { toStatus } from "./status.js";

type UnaryCall = ServerUnaryCall<Buffer, Buffer>;
type StreamCall = ServerDuplexStream<Buffer, Buffer>;

/** A client's own deadline reaches the server as a cancellation, a moment before the server's timer. */
const DEADLINE_SLACK_MS = 20;
const OUTSIDE = new Scope(undefined);

export interface Forwarding {
  readonly method: Method;
  readonly invoke: (...args: unknown[]) => unknown;
  readonly errors: ErrorCodec;
  readonly limits: Limits;
  readonly admission: Admission;
  readonly entrance: Entrance | undefined;
}

export class GatewayCall {
  private readonly lifetime: Lifetime;
  private readonly scope: Scope;
  private readonly span: ServedSpan | undefined;
  private response: Record<"header" | "trailer", Map<string, string>> | undefined;
  private headersSent = false;
  private admittedBytes: number | undefined;

  constructor(
    private readonly forwarding: Forwarding,
    private readonly call: UnaryCall | StreamCall,
  ) {
    const deadline = Number(call.getDeadline());
    this.lifetime = new Lifetime(OUTSIDE, deadline);
    this.scope = new Scope(undefined, this.lifetime, fromGrpcMetadata(call.metadata));
    const { traceparent, tracestate } = this.scope.metadata;
    this.span = forwarding.entrance?.enter(forwarding.method, traceparent, tracestate);
    this.scope.trace = this.span?.context ?? null;
    this.scope.relay = (part, key, value) => {
      this.response ??= { header: new Map(), trailer: new Map() };
      this.response[part].set(key, value);
    };
    // grpc-js emits this at the end of every call, when the lifetime is already over.
    call.on("cancelled", () =>
      this.lifetime.abort(Date.now() >= deadline - DEADLINE_SLACK_MS ? "deadline" : "cancelled"),
    );
  }

  async unary(respond: sendUnaryData<Buffer>): Promise<void> {
    try {
      const { request } = this.call as UnaryCall;
      const response = this.encode(await this.invoke(request));
      respond(null, response, this.finish(true));
    } catch (error) {
      this.span?.fail(error);
      respond(toStatus(error, this.forwarding.errors, this.finish(false)));
    }
  }

  /** Serves a method with a stream on either side, or both. */
  async streaming(): Promise<void> {
    const call = this.call as StreamCall;
    const { method, errors } = this.forwarding;
    try {
      const messages: AsyncIterableIterator<Buffer> = call.iterator({ destroyOnReturn: false });
      // With nothing but a stream to pass, the method starts before the first message.
      const first = method.input?.alone ? undefined : ((await messages.next()).value ?? Buffer.alloc(0));
      const result = this.invoke(first, method.input && this.items(first, messages));
      if (!method.streamsResult) await this.write(await result);
      else for await (const item of result as AsyncIterable<unknown>) await this.write(item);
      call.end(this.finish(true));
    } catch (error) {
      this.span?.fail(error);
      call.emit("error", toStatus(error, errors, this.finish(false)));
    }
  }

  private invoke(request: Buffer = Buffer.alloc(0), input?: AsyncIterable<unknown>): unknown {
    const { method, invoke, admission } = this.forwarding;
    const overloaded = admission.admit(request.length);
    if (overloaded) {
      this.forwarding.entrance?.shed(method);
      throw callError(method, "overloaded", false, overloaded);
    }
    this.admittedBytes = request.length;
    const args = this.decode(() => method.request.decode(request));
    if (method.input) args[method.input.index] = input;
    return runInScope(this.scope, () => invoke(...args));
  }

  private async *items(first: Buffer | undefined, messages: AsyncIterable<Buffer>): AsyncIterable<unknown> {
    const input = this.forwarding.method.input as NonNullable<Method["input"]>;
    if (first && this.decode(() => input.holdsItem(first))) yield this.decode(() => input.item.decode(first));
    for await (const message of messages) yield this.decode(() => input.item.decode(message));
    // Node reports a stream that was reset as ended, and only then as closed. A method must never
    // take half an upload for all of it.
    await setImmediate();
    if (this.call.cancelled) throw this.lifetime.signal.reason;
  }

  private decode<T>(read: () => T): T {
    try {
      return read();
    } catch (error) {
      throw new StatusError(
        "INVALID_ARGUMENT",
        `${this.forwarding.method.fullName}: ${describeUndecodable(error)}.`,
      );
    }
  }

  private encode(value: unknown): Buffer {
    const { method, limits } = this.forwarding;
    const payload = encodeFor(method, method.response, value);
    const tooLarge = oversize("the result", payload, limits) ?? this.oversizeMetadata();
    if (tooLarge) throw callError(method, "too-large", true, tooLarge);
    this.sendHeaders();
    return payload;
  }

  private async write(value: unknown): Promise<void> {
    const call = this.call as StreamCall;
    if (!call.write(this.encode(value))) await once(call, "drain", { signal: this.lifetime.signal });
  }

  private oversizeMetadata(): string | undefined {
    if (!this.response) return undefined;
    const bytes = Buffer.byteLength([...this.response.header, ...this.response.trailer].flat().join(""));
    return overLimit(
      "the response metadata",
      bytes,
      this.forwarding.limits.maxMetadataBytes,
      "max_metadata_size",
    );
  }

  private sendHeaders(): void {
    if (!this.headersSent && this.response?.header.size)
      this.call.sendMetadata(toGrpcMetadata(this.response.header));
    this.headersSent = true;
  }

  /** Ends the call, and returns its trailers. */
  private finish(succeeded: boolean): GrpcMetadata {
    this.lifetime.finish(succeeded);
    this.span?.end();
    if (this.admittedBytes !== undefined) this.forwarding.admission.release(this.admittedBytes);
    this.admittedBytes = undefined;
    if (this.oversizeMetadata()) this.response = undefined;
    this.sendHeaders();
    return toGrpcMetadata(this.response?.trailer ?? []);
  }
}
