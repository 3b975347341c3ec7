// One call from outside the deployment, whatever its protocol: admits it, forwards it along the call
// path, and turns its errors into statuses. A protocol's adapter passes in what the caller sends, and
// implements CallerStream to send the response.

import { SpanKind } from "@opentelemetry/api";
import type { Reason } from "../component/errors.js";
import { StatusError } from "../component/errors.js";
import { Lifetime } from "../component/lifetime.js";
import { metadataBytes } from "../component/metadata.js";
import { type Metadata, NO_METADATA, runInScope, Scope } from "../component/scope.js";
import type { Limits } from "../config/limits.js";
import { fromHeaders } from "../grpc/metadata.js";
import { abortReason, codeOf, failureStatus, type StatusParts, toStatus } from "../grpc/status.js";
import { type Admission, decodedBytes } from "../runtime/admission.js";
import {
  callError,
  describeOverLimit,
  describeOversize,
  describeUndecodable,
  encodeFor,
} from "../runtime/call-errors.js";
import type { ErrorCodec } from "../runtime/error-codec.js";
import type { Method } from "../runtime/program.js";
import { processQueue } from "../runtime/queue/process-queue.js";
import { CallbackWork, type Work } from "../runtime/queue/work.js";
import type { WorkCost } from "../runtime/queue/work-cost.js";
import { failure } from "../runtime/transport.js";
import { type InboundCallObserver, type ServedSpan, spanStartFor } from "../telemetry/calls.js";
import { isolateForSentry } from "../telemetry/sdk/sentry.js";
import { runInSdkSpan, SdkSpan } from "../telemetry/sdk/span.js";

const ROOT_SCOPE = new Scope(undefined);
const EMPTY = Buffer.alloc(0);
const OK: StatusParts = { code: codeOf("OK"), message: "" };
const WRONG_MESSAGE_COUNT: StatusParts = {
  code: codeOf("UNIMPLEMENTED"),
  message: "the method takes exactly one message",
};
const ignore = (): void => {};

/** The values of each request header. The values are bytes if the key ends in "-bin". */
export type RequestHeaders = Readonly<Record<string, readonly (string | Buffer)[]>>;

/** Returns the status that refuses a caller, or undefined to let the call go on. */
export type Authenticate = (headers: RequestHeaders) => StatusParts | undefined;

/** What a protocol's adapter does for one call. Messages are in protobuf's binary form. */
export interface CallerStream {
  /** On the system clock, or Infinity. */
  readonly deadline: number;
  /** Asks for the next message. The adapter answers with `receive` or `receiveEnd`. */
  read(): void;
  sendHeaders(headers: ReadonlyMap<string, string>): void;
  sendMessage(message: Buffer, onWritten: () => void): void;
  sendStatus(status: StatusParts, trailers?: ReadonlyMap<string, string>): void;
}

/** A method that outside callers may reach, with everything needed to serve its calls. */
export interface ExposedMethod {
  readonly method: Method;
  readonly invoke: (...args: unknown[]) => unknown;
  readonly errors: ErrorCodec;
  readonly limits: Limits;
  readonly admission: Admission;
  /** The gateway's admitted calls that have a stream. */
  readonly streams: Set<GatewayCall>;
  readonly cost: WorkCost;
  readonly inboundObserver: InboundCallObserver | undefined;
  readonly authenticate: Authenticate;
}

export class GatewayCall {
  readonly lifetime: Lifetime;
  private metadata: Metadata = NO_METADATA;
  private span: ServedSpan | undefined;
  private sdkSpan: SdkSpan | undefined;
  private response: Record<"header" | "trailer", Map<string, string>> | undefined;
  /** The request has arrived, though the call may still wait in the queue. */
  private requested = false;
  private waiting: Work | undefined;
  /** Set from when the method is called until the call ends. */
  private startedAt: number | undefined;
  private headersSent = false;
  /**
   * The bytes that `Admission` counts for the call. Undefined before the call is admitted, and after it
   * ends.
   */
  private admittedBytes: number | undefined;
  /** Waits for the next message of a request stream. */
  private onMessage: ((message: Buffer | undefined) => void) | undefined;
  /** Waits until the messages that were sent have been written. */
  private onWritten: (() => void) | undefined;

  constructor(
    private readonly exposed: ExposedMethod,
    private readonly caller: CallerStream,
  ) {
    this.lifetime = new Lifetime(ROOT_SCOPE, caller.deadline);
  }

  begin(headers: RequestHeaders): void {
    const refusal = this.exposed.authenticate(headers) ?? this.admit(headers);
    if (refusal) this.finish(refusal);
    else if (this.exposed.method.input) void this.invokeWithStream();
    else this.caller.read();
  }

  receive(message: Buffer): void {
    if (this.exposed.method.input) this.onMessage?.(message);
    else if (this.requested) this.refuse(WRONG_MESSAGE_COUNT);
    else {
      this.request(message);
      this.caller.read();
    }
  }

  /** The caller has sent all of its messages. */
  receiveEnd(): void {
    if (this.exposed.method.input) this.onMessage?.(undefined);
    else if (!this.requested) this.refuse(WRONG_MESSAGE_COUNT);
  }

  /** Ends the call because the adapter cannot read a message. */
  receiveFailure(reason: Reason, detail: string): void {
    this.refuse(failureStatus(failure(reason, this.requested && !this.waiting, detail)));
  }

  /** Ends the call because the gateway is stopping. */
  endForStop(): void {
    this.receiveFailure("unavailable", "the replica has stopped");
  }

  /** The caller has gone, or the call's stream has closed. */
  close(): void {
    this.lifetime.abort(abortReason(this.caller.deadline));
    this.release();
    this.onMessage?.(undefined);
    this.onWritten?.();
  }

  private refuse(status: StatusParts): void {
    this.caller.sendStatus(status);
    this.close();
  }

  private request(message: Buffer, input?: AsyncIterable<unknown>): void {
    this.requested = true;
    if (this.admittedBytes === undefined) return;
    const { cost } = this.exposed;
    const { deadline } = this.caller;
    const now = processQueue.now();
    try {
      this.resizeAdmission(message.length);
    } catch (error) {
      return void this.fail(error);
    }
    if (deadline > now && processQueue.tryStart(cost, now)) return void this.start(message, input, now);
    this.waiting = new CallbackWork(
      cost,
      now,
      deadline,
      (startedAt) => this.start(message, input, startedAt),
      (reason, detail) => this.finish(this.shed(reason, detail)),
    );
    processQueue.add(this.waiting);
  }

  private shed(reason: Reason, detail: string): StatusParts {
    this.exposed.inboundObserver?.shed(this.exposed.method);
    return failureStatus(failure(reason, false, detail));
  }

  private start(message: Buffer, input: AsyncIterable<unknown> | undefined, now: number): void {
    this.waiting = undefined;
    this.startedAt = now;
    isolateForSentry(() => this.respond(message, input));
  }

  private respond(message: Buffer, input: AsyncIterable<unknown> | undefined): void {
    try {
      const result = this.invoke(message, input);
      if (this.exposed.method.streamsResult) void this.sendAll(result as AsyncIterable<unknown>);
      else {
        (result as Promise<unknown>).then(
          (value) => this.sendOne(value),
          (error) => this.fail(error),
        );
      }
    } catch (error) {
      this.fail(error);
    }
  }

  private admit(headers: RequestHeaders): StatusParts | undefined {
    const { method, admission, limits } = this.exposed;
    this.metadata = fromHeaders(headers);
    const bytes = metadataBytes(this.metadata);
    const tooLarge = describeOverLimit("the metadata", bytes, limits.maxMetadataBytes, "max_metadata_size");
    if (tooLarge) return failureStatus(failure("too-large", false, tooLarge));
    const overloaded = admission.admit(0);
    if (overloaded) return this.shed("overloaded", overloaded);
    this.admittedBytes = 0;
    if (method.streams) this.exposed.streams.add(this);
    return undefined;
  }

  private invoke(request: Buffer, input: AsyncIterable<unknown> | undefined): unknown {
    const { method, invoke, inboundObserver } = this.exposed;
    this.span = inboundObserver?.startSpan(method, this.metadata);
    this.sdkSpan = SdkSpan.served(
      () => spanStartFor(method, SpanKind.SERVER, inboundObserver?.caller),
      this.metadata,
    );
    const args = this.decode(() => method.request.decode(request));
    this.resizeAdmission(decodedBytes(request));
    if (method.input) args[method.input.index] = input;
    const scope = new Scope(undefined, this.lifetime, this.metadata);
    scope.trace = this.span?.context ?? null;
    scope.calleeResponse = (part, key, value) => {
      this.response ??= { header: new Map(), trailer: new Map() };
      this.response[part].set(key, value);
    };
    return runInScope(scope, () => runInSdkSpan(this.sdkSpan, () => invoke(...args)));
  }

  private resizeAdmission(bytes: number): void {
    const { method, admission, inboundObserver } = this.exposed;
    const overloaded = admission.resize(this.admittedBytes ?? 0, bytes);
    if (overloaded) {
      inboundObserver?.shed(method);
      throw callError(method, "overloaded", false, overloaded);
    }
    this.admittedBytes = bytes;
  }

  private async invokeWithStream(): Promise<void> {
    // If the stream is the method's only argument, the method starts before the first message arrives.
    if (this.exposed.method.input?.isOnlyArgument) return this.request(EMPTY, this.items(undefined, true));
    const first = await this.read();
    this.request(first ?? EMPTY, this.items(first, first !== undefined));
  }

  private read(): Promise<Buffer | undefined> {
    return new Promise((resolve) => {
      if (this.admittedBytes === undefined) return resolve(undefined);
      this.onMessage = resolve;
      this.caller.read();
    });
  }

  private async *items(first: Buffer | undefined, more: boolean): AsyncIterable<unknown> {
    const input = this.exposed.method.input as NonNullable<Method["input"]>;
    if (first && this.decode(() => input.containsItem(first)))
      yield this.decode(() => input.item.decode(first));
    while (more) {
      const message = await this.read();
      if (!message) break;
      yield this.decode(() => input.item.decode(message));
    }
    if (this.lifetime.reason) throw this.lifetime.signal.reason;
  }

  private decode<T>(read: () => T): T {
    try {
      return read();
    } catch (error) {
      throw new StatusError(
        "INVALID_ARGUMENT",
        `${this.exposed.method.fullName}: ${describeUndecodable(error)}.`,
      );
    }
  }

  private sendOne(value: unknown): void {
    try {
      this.caller.sendMessage(this.encode(value), ignore);
      this.finish(OK);
    } catch (error) {
      this.fail(error);
    }
  }

  private async sendAll(results: AsyncIterable<unknown>): Promise<void> {
    let unsentBytes = 0;
    try {
      for await (const value of results) {
        const message = this.encode(value);
        // Waiting for each write would cost a turn of the event loop for each item.
        const cost = Math.max(message.length, 1024);
        unsentBytes += cost;
        this.caller.sendMessage(message, () => {
          unsentBytes -= cost;
          if (unsentBytes === 0) this.onWritten?.();
        });
        if (unsentBytes < 64 * 1024 || this.lifetime.reason) continue;
        await new Promise<void>((resolve) => {
          this.onWritten = resolve;
        });
      }
      this.finish(OK);
    } catch (error) {
      this.fail(error);
    }
  }

  private encode(value: unknown): Buffer {
    const { method, limits } = this.exposed;
    const payload = encodeFor(method, method.response, value);
    const tooLarge = describeOversize("the result", payload, limits) ?? this.describeOversizeMetadata();
    if (tooLarge) throw callError(method, "too-large", true, tooLarge);
    this.sendHeaders();
    return payload;
  }

  private describeOversizeMetadata(): string | undefined {
    if (!this.response) return undefined;
    const bytes = Buffer.byteLength([...this.response.header, ...this.response.trailer].flat().join(""));
    const { maxMetadataBytes } = this.exposed.limits;
    return describeOverLimit("the response metadata", bytes, maxMetadataBytes, "max_metadata_size");
  }

  private sendHeaders(): void {
    if (!this.headersSent && this.response?.header.size) {
      this.caller.sendHeaders(this.response.header);
    }
    this.headersSent = true;
  }

  private fail(error: unknown): void {
    const { errors, method } = this.exposed;
    this.span?.fail(error);
    this.sdkSpan?.fail(error);
    this.finish(toStatus(error, errors, method.rpc !== undefined));
  }

  private finish(outcome: StatusParts): void {
    this.lifetime.finish(outcome === OK);
    this.span?.end();
    this.sdkSpan?.end();
    this.release();
    if (this.describeOversizeMetadata()) this.response = undefined;
    this.sendHeaders();
    this.caller.sendStatus(outcome, this.response?.trailer);
  }

  private release(): void {
    if (this.waiting) processQueue.remove(this.waiting);
    if (this.startedAt !== undefined) processQueue.finished(this.exposed.cost, this.startedAt);
    this.startedAt = undefined;
    if (this.admittedBytes !== undefined) this.exposed.admission.release(this.admittedBytes);
    this.admittedBytes = undefined;
    if (this.exposed.method.streams) this.exposed.streams.delete(this);
  }
}
