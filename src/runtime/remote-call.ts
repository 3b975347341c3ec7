// The caller's side of an encoded call: attempts, retries, and the frames of its streams.
//
// After an attempt that provably never started, the call goes to the next replica. After an attempt
// that may have run, the call is retried only if the method is idempotent and no stream has begun. When
// every replica has been tried, the call backs off and starts a new round.
import type { Reason } from "../component/errors.js";
import type { Lifetime, LifetimeObserver } from "../component/lifetime.js";
import { NO_METADATA, type Scope } from "../component/scope.js";
import { release, retain } from "../schema/large-buffers.js";
import type { CallMeasurement } from "../telemetry/calls.js";
import { type CarriedContext, carriedContext } from "../telemetry/propagation.js";
import {
  abortError,
  callError,
  describeOversize,
  describeUndecodable,
  encodeFor,
  type LazyError,
  rejectLazily,
} from "./call-errors.js";
import { Credit, StreamReceiver, type StreamReceiverOwner } from "./flow-control.js";
import { beginCall } from "./local-call.js";
import type { Timer } from "./platform.js";
import type { BalancedReplica } from "./pool/balancer.js";
import { checkLimits, type ReplicaPool } from "./pool/replica-pool.js";
import { backoffMs, HeldMetadata, MAX_REPEATS, MAX_WAIT_MS } from "./pool/retry.js";
import type { Method } from "./program.js";
import type { RuntimeContext } from "./runtime-context.js";
import { type CloseReason, ScopedStream } from "./scoped-stream.js";
import { type Failure, failure, isLast, type ToCallee, type ToCaller, WITHDRAWN } from "./transport.js";

export class RemoteCall implements LifetimeObserver, StreamReceiverOwner {
  private readonly payload: Buffer;
  private readonly lifetime: Lifetime;
  private readonly carried: CarriedContext | undefined;
  private resolve: ((outcome: unknown) => void) | undefined;
  private results: StreamReceiver | undefined;
  private readonly input: ScopedStream | undefined;
  private inputCredit: Credit | undefined;

  /** The attempt in progress. */
  private replica: BalancedReplica | undefined;
  private sendFrame: ((frame: ToCallee) => unknown) | undefined;
  private backoffTimer: Timer | undefined;
  private tried: BalancedReplica[] | undefined;
  private round = 0;
  private repeats = 0;
  private giveUpAt = 0;
  private lastFailure: Failure | undefined;
  private mayHaveRun = false;
  /** The caller has been given part of the response, so the call can no longer be retried. */
  private committed = false;
  private heldMetadata: HeldMetadata | undefined;
  private ended = false;

  /** Throws if the call cannot be made. */
  constructor(
    private readonly context: RuntimeContext,
    private readonly pool: ReplicaPool,
    private readonly method: Method,
    args: unknown[],
    private readonly scope: Scope,
    private readonly keyHash: number | undefined,
    private readonly measurement?: CallMeasurement,
  ) {
    this.payload = encodeFor(method, method.request, args);
    if (measurement) measurement.requestBytes = this.payload.length;
    checkLimits(context, pool, method, this.payload, scope);
    this.carried = context.ignoresSdk ? undefined : carriedContext(scope);
    const source = method.input && (args[method.input.index] as AsyncIterable<unknown>);
    this.input = source && new ScopedStream(scope, () => source);
    this.lifetime = beginCall(context, method, scope, method.streams ? Infinity : pool.defaultTimeoutMs);
    this.lifetime.observer = this;
    pool.budget.callBegan();
  }

  result(): Promise<unknown> {
    return new Promise((resolve) => {
      this.resolve = resolve;
      this.attempt();
    });
  }

  stream(): AsyncIterable<unknown> {
    this.results = new StreamReceiver(this);
    this.attempt();
    return this.results;
  }

  private attempt(): void {
    const { clock } = this.context;
    const timeoutMs = this.timeLeftMs();
    if (timeoutMs === undefined) return void this.lifetime.abort("deadline");
    const replica = this.pool.balancer.pick(this.keyHash, this.tried);
    if (!replica) return void this.backOff();
    this.replica = replica;
    this.heldMetadata = undefined;
    replica.recordAttempt(clock);
    this.measurement?.recordAttempt();
    const metadata = this.scope.metadata === NO_METADATA ? undefined : this.scope.metadata;
    const request = {
      kind: "call",
      method: this.method.index,
      payload: this.payload,
      timeoutMs,
      metadata,
      traceparent: this.measurement?.headers?.traceparent,
      tracestate: this.measurement?.headers?.tracestate,
      baggage: this.carried?.baggage,
      sdkHeaders: this.carried?.sdkHeaders,
    } as const;
    // Keep the payload for retries. The transport releases one reference.
    retain(this.payload);
    const sendFrame = replica.endpoint.open(request, (frame) => {
      if (this.sendFrame === sendFrame) this.receive(frame, replica);
    });
    this.sendFrame = sendFrame;
  }

  /** The time until the deadline. Returns 0 if there is no deadline, and undefined if it has passed. */
  private timeLeftMs(): number | undefined {
    const { deadline } = this.lifetime;
    if (deadline === Infinity) return 0;
    const leftMs = Math.ceil(deadline - this.context.clock.now());
    return leftMs > 0 ? Math.min(leftMs, 2 ** 32 - 1) : undefined;
  }

  private receive(frame: ToCaller, replica: BalancedReplica): void {
    if (isLast(frame)) this.endAttempt();
    if (frame.kind === "failure") return void this.attemptFailed(frame, replica);
    replica.recordResponse();
    this.mayHaveRun = true;
    if (frame.kind === "metadata" && this.method.idempotent && !this.committed) {
      this.heldMetadata ??= new HeldMetadata(this.scope.calleeResponse);
      return void this.heldMetadata.add(frame);
    }
    this.committed = true;
    this.heldMetadata?.deliver();
    switch (frame.kind) {
      case "result": {
        const value = this.decodeItem(frame.payload);
        if (this.ended) return;
        this.end();
        this.finishLifetime(true);
        this.measurement?.end();
        this.resolve?.(value);
        break;
      }
      case "error":
        this.fail(() => this.context.program.errors.decode(frame.payload, this.method.fullName));
        break;
      case "item":
        if (!this.results?.push(frame.payload))
          this.lifetime.abort("protocol", "it sent more than it had credit for");
        break;
      case "end":
        if (!this.results) return void this.lifetime.abort("protocol", "it ended without a result");
        this.end();
        this.results.end();
        break;
      case "credit":
        if (this.inputCredit) this.inputCredit.add(frame.bytes);
        else void this.sendInput(frame.bytes);
        break;
      case "metadata":
        this.scope.calleeResponse?.(frame.part, frame.key, frame.value);
    }
  }

  private attemptFailed(failed: Failure, replica: BalancedReplica): void {
    const { reason, mayHaveRun, retryAfterMs } = failed;
    this.mayHaveRun ||= mayHaveRun;
    this.lastFailure = failed;
    if (reason === "unavailable") replica.eject(this.context.clock);
    this.tried = [...(this.tried ?? []), replica];
    if (this.committed || (reason !== "unavailable" && reason !== "overloaded"))
      return void this.giveUp(failed);
    if (mayHaveRun && (!this.method.idempotent || ++this.repeats > MAX_REPEATS))
      return void this.giveUp(failed);
    // Report the server's answer now if it asks for a longer wait than the call has left.
    const isPushback = retryAfterMs !== undefined && (mayHaveRun || retryAfterMs > MAX_WAIT_MS);
    if (isPushback && retryAfterMs >= (this.timeLeftMs() || this.pool.defaultTimeoutMs))
      return void this.giveUp(failed);
    // Do not back off on overload. Fail at once, so that the error reaches a caller that can shed load.
    if (reason === "overloaded" && !this.pool.balancer.pick(this.keyHash, this.tried))
      return void this.giveUp(failed);
    // An attempt that reached no replica caused no load, so its retry is not charged to the budget.
    if ((mayHaveRun || reason === "overloaded") && !this.pool.budget.take()) {
      return void this.giveUp({ ...failed, detail: `${failed.detail}, and the retry budget is used up` });
    }
    if (mayHaveRun) this.giveUpAt = 0;
    if (retryAfterMs === undefined) this.attempt();
    else if (mayHaveRun) this.startRoundAfter(retryAfterMs);
    else this.backOff(retryAfterMs);
  }

  private backOff(delayMs?: number): void {
    const { clock, random } = this.context;
    const now = clock.now();
    this.giveUpAt ||= now + MAX_WAIT_MS;
    if (now >= this.giveUpAt || this.context.closed) {
      return void this.giveUp(
        this.lastFailure ?? failure("unavailable", false, "none of its replicas is running"),
      );
    }
    this.startRoundAfter(delayMs ?? backoffMs(this.round++, random));
  }

  private startRoundAfter(delayMs: number): void {
    this.tried = undefined;
    this.backoffTimer = this.context.clock.after(delayMs, () => this.attempt());
  }

  private giveUp({ reason, detail, thrown }: Failure): void {
    this.heldMetadata?.deliver();
    if (thrown) this.fail(() => this.context.program.errors.decode(thrown, this.method.fullName));
    else this.fail(() => callError(this.method, reason, this.mayHaveRun, detail));
  }

  /** Sends the stream argument. The callee grants the first credit only after it has accepted the call. */
  private async sendInput(bytes: number): Promise<void> {
    const { method, input } = this;
    const codec = method.input?.item;
    if (!input || !codec) return;
    this.inputCredit = new Credit(bytes);
    try {
      await this.inputCredit.sendItems(input, (item) => {
        const payload = encodeFor(method, codec, item);
        if (this.measurement) this.measurement.requestBytes += payload.length;
        const tooLarge = describeOversize("an item of the stream", payload, this.pool.limits);
        if (tooLarge) this.lifetime.abort("too-large", tooLarge);
        else this.send({ kind: "item", payload });
        return payload;
      });
      this.send({ kind: "end" });
    } catch (error) {
      const payload = this.context.program.errors.encode(error);
      const tooLarge = describeOversize("the stream's error", payload, this.pool.limits);
      if (tooLarge) this.lifetime.abort("too-large", tooLarge);
      else this.send({ kind: "error", payload });
    }
  }

  send(frame: ToCallee): void {
    this.sendFrame?.(frame);
  }

  decodeItem(payload: Buffer): unknown {
    if (this.measurement) this.measurement.replyBytes += payload.length;
    try {
      return this.method.response.decode(payload);
    } catch (error) {
      return this.lifetime.abort("protocol", describeUndecodable(error));
    } finally {
      release(payload);
    }
  }

  aborted(reason: Reason, cause: unknown): void {
    const { replica } = this;
    if (replica) {
      if (reason === "deadline" && !this.committed) replica.recordTimeout(this.context.clock);
      if (this.sendFrame?.({ kind: "cancel", reason }) !== WITHDRAWN) this.mayHaveRun = true;
      this.endAttempt();
    }
    this.heldMetadata?.deliver();
    this.end();
    this.context.deadlines.remove(this.lifetime);
    // If the deadline passed during retries, include the last failure, which is the likely cause.
    const earlierFailure = reason === "deadline" && this.lastFailure;
    const error: LazyError = earlierFailure
      ? () =>
          callError(
            this.method,
            reason,
            this.mayHaveRun,
            `its deadline passed. An attempt had failed: ${earlierFailure.detail}`,
            cause,
          )
      : () => abortError(this.method, reason, this.mayHaveRun, cause);
    if (this.results) this.results.abort(error);
    else this.reject(error);
  }

  extended(): void {
    this.send({ kind: "extend", timeoutMs: this.timeLeftMs() ?? 1 });
  }

  /** A streaming call lasts until its reader has read the last item. */
  receiverClosed(closeReason: CloseReason): void {
    if (closeReason === "cancelled") this.lifetime.abort("cancelled");
    else this.finishLifetime(closeReason === "ended");
  }

  private fail(error: LazyError): void {
    this.end();
    if (this.results) return void this.results.end(error);
    this.finishLifetime(false);
    this.reject(error);
  }

  private reject(error: LazyError): void {
    const rejected = rejectLazily(error);
    this.resolve?.(this.measurement?.endWhenSettled(rejected) ?? rejected);
  }

  private endAttempt(): void {
    if (this.replica) this.replica.inFlight--;
    this.replica = undefined;
    this.sendFrame = undefined;
  }

  /** Nothing more will be sent or received. */
  private end(): void {
    if (this.ended) return;
    this.ended = true;
    release(this.payload);
    this.pool.budget.callEnded();
    this.backoffTimer?.cancel();
    this.inputCredit?.close();
    void this.input?.return();
  }

  private finishLifetime(succeeded: boolean): void {
    this.lifetime.finish(succeeded);
    this.context.deadlines.remove(this.lifetime);
  }
}
