// A call from another replica, from its start: runs the method, and sends its result or its stream.
import { SpanKind } from "@opentelemetry/api";
import type { Reason } from "../component/errors.js";
import { Lifetime, type LifetimeObserver } from "../component/lifetime.js";
import { metadataBytes } from "../component/metadata.js";
import { runInScope, Scope } from "../component/scope.js";
import { release } from "../schema/large-buffers.js";
import { type ServedSpan, spanStartFor } from "../telemetry/calls.js";
import { isolateForSentry } from "../telemetry/sdk/sentry.js";
import { runInSdkSpan, SdkSpan } from "../telemetry/sdk/span.js";
import type { SpanStart } from "../telemetry/traces/span.js";
import {
  abortDetail,
  describeOverLimit,
  describeOversize,
  describeUndecodable,
  encodeFor,
  truncatedInputError,
} from "./call-errors.js";
import { Credit, StreamReceiver, type StreamReceiverOwner, WINDOW_BYTES } from "./flow-control.js";
import type { Instance } from "./instance.js";
import type { Method } from "./program.js";
import type { RuntimeContext } from "./runtime-context.js";
import type { ScopedStream } from "./scoped-stream.js";
import { type CallRequest, failure, type ToCallee, type ToCaller } from "./transport.js";

export type Reply = (frame: ToCaller) => void;
const ignore = (): void => {};

export function deadlineOf(timeoutMs: number, from: number): number {
  return timeoutMs === 0 ? Infinity : from + timeoutMs;
}

export class ServedCall implements LifetimeObserver, StreamReceiverOwner {
  private readonly lifetime: Lifetime;
  private readonly scope: Scope;
  private readonly span: ServedSpan | undefined;
  private sdkSpan: SdkSpan | undefined;
  private input: StreamReceiver | undefined;
  private results: ScopedStream | undefined;
  private resultCredit: Credit | undefined;
  /** The last frame has been sent, or the caller has cancelled the call. */
  private finished = false;

  constructor(
    private readonly context: RuntimeContext,
    private readonly method: Method,
    request: CallRequest,
    private readonly reply: Reply,
    deadline: number,
    private readonly onClose: () => void,
  ) {
    this.lifetime = new Lifetime(context.root, deadline);
    this.lifetime.observer = this;
    context.deadlines.add(this.lifetime);
    const metadata = request.metadata && Object.freeze(request.metadata);
    this.scope = new Scope(context.root.owner, this.lifetime, metadata, (part, key, value) => {
      // A frame over the limit would end the stream that other calls share.
      const bytes = metadataBytes({ [key]: value });
      const tooLarge = describeOverLimit(
        "the response metadata",
        bytes,
        context.limits.maxMetadataBytes,
        "max_metadata_size",
      );
      if (tooLarge) this.lifetime.abort("too-large", tooLarge);
      else this.send({ kind: "metadata", part, key, value });
    });
    this.span = context.observer?.startServerSpan(method, request);
    this.scope.trace = this.span?.context ?? null;
  }

  run(instance: Instance, args: unknown[], request: CallRequest): void {
    if (this.context.ignoresSdk) return void this.callMethod(instance, args);
    isolateForSentry(() => {
      // A caller whose process has no SDK sends only the framework's own trace headers.
      const { traceparent, tracestate, baggage, sdkHeaders = { traceparent, tracestate } } = request;
      const start = (): SpanStart => spanStartFor(this.method, SpanKind.SERVER, this.method.component);
      this.sdkSpan = SdkSpan.served(start, sdkHeaders, baggage);
      runInSdkSpan(this.sdkSpan, () => this.callMethod(instance, args));
    });
  }

  private callMethod(instance: Instance, args: unknown[]): void {
    const { method } = this;
    if (method.input) {
      this.input = new StreamReceiver(this);
      args[method.input.index] = this.input;
      this.send({ kind: "credit", bytes: WINDOW_BYTES });
    }
    if (method.streamsResult) return void this.sendResults(instance, args);
    runInScope(this.scope, () =>
      instance.call(
        method,
        args,
        (value) => this.settle(true, value),
        (error) => this.settle(false, error),
      ),
    );
  }

  receive(frame: ToCallee): void {
    if (this.finished) return;
    switch (frame.kind) {
      case "item":
        if (!this.input?.push(frame.payload))
          this.lifetime.abort("protocol", "the caller sent more than it had credit for");
        break;
      case "end":
        this.input?.end();
        break;
      case "error":
        this.input?.end(() => this.context.program.errors.decode(frame.payload, this.method.fullName));
        break;
      case "credit":
        this.resultCredit?.add(frame.bytes);
        break;
      case "extend":
        this.lifetime.extend(deadlineOf(frame.timeoutMs, this.context.clock.now()));
        break;
      case "cancel":
        this.finished = true;
        this.lifetime.abort(frame.reason === "deadline" ? "deadline" : "cancelled");
    }
  }

  private async sendResults(instance: Instance, args: unknown[]): Promise<void> {
    this.results = instance.stream(this.method, args, this.scope, this.lifetime, ignore);
    this.resultCredit = new Credit(WINDOW_BYTES);
    try {
      await this.resultCredit.sendItems(this.results, (item) => {
        const payload = this.encode(item);
        this.sendWithinLimit({ kind: "item", payload }, "an item of the stream");
        return payload;
      });
      this.send({ kind: "end" });
    } catch (error) {
      this.sendError(error);
    }
    this.close();
  }

  private settle(succeeded: boolean, outcome: unknown): void {
    this.lifetime.finish(succeeded);
    try {
      if (succeeded) this.sendWithinLimit({ kind: "result", payload: this.encode(outcome) }, "the result");
      else this.sendError(outcome);
    } catch (error) {
      this.sendError(error);
    }
    this.close();
  }

  private encode(value: unknown): Buffer {
    try {
      return encodeFor(this.method, this.method.response, value);
    } catch (error) {
      // Record the failure now. Otherwise closing the result stream would record a cancellation.
      this.lifetime.finish(false);
      throw error;
    }
  }

  private sendError(error: unknown): void {
    this.span?.fail(error);
    this.sdkSpan?.fail(error);
    if (!this.finished)
      this.sendWithinLimit(
        { kind: "error", payload: this.context.program.errors.encode(error) },
        "the error",
      );
  }

  private sendWithinLimit(frame: ToCaller & { payload: Buffer }, what: string): void {
    const tooLarge = describeOversize(what, frame.payload, this.context.limits);
    if (!tooLarge) return void this.send(frame);
    this.send(failure("too-large", true, tooLarge));
    this.finished = true;
    this.lifetime.abort("too-large");
  }

  /** Called when the method has finished. Until then the call counts as load, even if it was cancelled. */
  private close(): void {
    this.finished = true;
    this.onClose();
    this.span?.end();
    this.sdkSpan?.end();
    this.context.deadlines.remove(this.lifetime);
    if (!this.lifetime.reason) this.input?.abort(truncatedInputError(this.method));
  }

  send(frame: ToCaller): void {
    if (!this.finished) this.reply(frame);
  }

  decodeItem(payload: Buffer): unknown {
    try {
      return this.method.input?.item.decode(payload);
    } catch (error) {
      return this.lifetime.abort("protocol", describeUndecodable(error));
    } finally {
      release(payload);
    }
  }

  receiverClosed(): void {}

  aborted(reason: Reason, cause: unknown): void {
    this.span?.fail(abortDetail(reason, cause));
    this.sdkSpan?.fail(abortDetail(reason, cause));
    this.send(failure(reason, true, abortDetail(reason, cause)));
    this.finished = true;
    this.context.deadlines.remove(this.lifetime);
    this.input?.abort(() => this.lifetime.signal.reason);
    this.resultCredit?.close();
    void this.results?.return();
  }
}
