// The callee's side of an encoded call: admits it, queues it if the process is busy, decodes it and
// starts it.
import type { Reason } from "../component/errors.js";
import { release } from "../schema/large-buffers.js";
import { Admission, decodedBytes } from "./admission.js";
import { describeOversize, describeUndecodable } from "./call-errors.js";
import type { Instance } from "./instance.js";
import type { Method } from "./program.js";
import { Work } from "./queue/work.js";
import { WorkCost } from "./queue/work-cost.js";
import type { WorkQueue } from "./queue/work-queue.js";
import type { RuntimeContext } from "./runtime-context.js";
import { deadlineOf, type Reply, ServedCall } from "./served-call.js";
import { type CallRequest, type Endpoint, type Failure, failure, type ToCallee } from "./transport.js";

const ignore = (): void => {};

/** What the calls to one replica share. */
interface Callee {
  readonly context: RuntimeContext;
  readonly admission: Admission;
  readonly queue: WorkQueue | undefined;
}

export class Dispatcher implements Endpoint {
  private readonly callee: Callee;
  private readonly costs: WorkCost[] = [];

  constructor(
    context: RuntimeContext,
    private readonly instances: ReadonlyMap<string, Instance>,
    queue?: WorkQueue,
  ) {
    this.callee = { context, admission: new Admission(context.limits), queue };
  }

  open(request: CallRequest, reply: Reply): (frame: ToCallee) => void {
    const call = this.accept(request, reply);
    if (call instanceof AdmittedCall) return (frame) => call.receive(frame);
    release(request.payload);
    reply(call);
    return ignore;
  }

  private accept(request: CallRequest, reply: Reply): AdmittedCall | Failure {
    const { context, admission, queue } = this.callee;
    const method = context.program.methods[request.method];
    if (!method) return failure("protocol", false, `there is no method number ${request.method}`);
    const instance = this.instances.get(method.component);
    if (!instance) return failure("unavailable", false, `the replica does not run ${method.component}`);
    if (instance.state !== "serving") return failure("unavailable", false, instance.unavailableDetail);
    const tooLarge = describeOversize("the request", request.payload, context.limits);
    if (tooLarge) return failure("too-large", false, tooLarge);
    const refusal = admission.admit(request.payload.length);
    if (refusal) {
      context.observer?.shed(method);
      return failure("overloaded", false, refusal);
    }
    const now = context.clock.now();
    this.costs[method.index] ??= new WorkCost();
    const cost = this.costs[method.index] as WorkCost;
    const call = new AdmittedCall(
      this.callee,
      instance,
      method,
      request,
      reply,
      cost,
      request.arrivedAt ?? now,
    );
    if (!queue || (call.deadline > now && queue.tryStart(cost, now))) call.start(now);
    else queue.add(call);
    return call;
  }
}

/** A call from its admission until it starts. Afterwards it passes the caller's frames on. */
class AdmittedCall extends Work {
  private served: ServedCall | undefined;

  constructor(
    private readonly callee: Callee,
    private readonly instance: Instance,
    private readonly method: Method,
    /** Dropped when the call starts or is refused, so that a long call does not keep its batch in memory. */
    private request: CallRequest | undefined,
    private readonly reply: Reply,
    cost: WorkCost,
    arrivedAt: number,
  ) {
    super(cost, arrivedAt, deadlineOf(request?.timeoutMs ?? 0, arrivedAt));
    instance.beginWait();
  }

  start(now: number): void {
    const { callee, instance, method, request } = this;
    if (!request) return;
    if (instance.state === "stopped") return void this.refuse("unavailable", instance.unavailableDetail);
    let args: unknown[];
    try {
      args = method.request.decode(request.payload);
    } catch (error) {
      return void this.refuse("protocol", describeUndecodable(error));
    }
    const bytes = decodedBytes(request.payload);
    const refusal = callee.admission.resize(request.payload.length, bytes);
    if (refusal) return void this.refuse("overloaded", refusal);
    this.request = undefined;
    release(request.payload);
    this.served = new ServedCall(callee.context, method, request, this.reply, this.deadline, () => {
      callee.admission.release(bytes);
      callee.queue?.finished(this.cost, now);
    });
    this.served.run(instance, args, request);
    instance.endWait();
  }

  refuse(reason: Reason, detail: string): void {
    this.discard();
    if (reason === "overloaded" || reason === "deadline") this.callee.context.observer?.shed(this.method);
    this.reply(failure(reason, false, detail));
  }

  /** A caller sends the items of a stream only after the call has started. */
  receive(frame: ToCallee): void {
    if (this.served) this.served.receive(frame);
    else if (frame.kind === "cancel") this.discard();
    else if (frame.kind === "extend")
      this.deadline = deadlineOf(frame.timeoutMs, this.callee.context.clock.now());
  }

  private discard(): void {
    if (!this.request) return;
    this.callee.queue?.remove(this);
    this.instance.endWait();
    this.callee.admission.release(this.request.payload.length);
    release(this.request.payload);
    this.request = undefined;
  }
}
