// The system component that serves outside callers. This file and call.ts know no protocol. Each
// protocol has an adapter in a folder of its own.

import { setMonotonicTimeout } from "../component/monotonic-clock.js";
import { UserError } from "../component/user-error.js";
import { exposedComponents, isExposed } from "../config/grpc-config.js";
import type { Limits } from "../config/limits.js";
import { Admission } from "../runtime/admission.js";
import type { Drain } from "../runtime/drain.js";
import type { LoadedComponent, Program } from "../runtime/program.js";
import { WorkCost } from "../runtime/queue/work-cost.js";
import type { Runtime } from "../runtime/runtime.js";
import type { Schema } from "../schema/model.js";
import type { InboundCallObserver } from "../telemetry/calls.js";
import type { Authenticate, ExposedMethod } from "./call.js";

/** What one address exposes. */
export interface ExposedApi {
  /** The exposed components, each with only its exposed methods. */
  readonly schema: Schema;
  /** The name of the component that implements each service. */
  readonly services: ReadonlyMap<string, string>;
  readonly methods: readonly ExposedMethod[];
}

export class Gateway {
  /** Counts the calls of all protocols together. */
  readonly admission: Admission;
  private readonly streams: ExposedMethod["streams"] = new Set();

  constructor(
    private readonly program: Program,
    readonly runtime: Runtime,
    readonly limits: Limits,
    private readonly inboundObserver?: InboundCallObserver,
  ) {
    this.admission = new Admission(limits);
  }

  /** Each of `names` is a component, or `component.method`. */
  expose(names: readonly string[], authenticate: Authenticate): ExposedApi {
    const { program, runtime, limits, admission, streams, inboundObserver } = this;
    const components = exposedComponents(program.schema.components, names);
    const services = new Map<string, string>();
    for (const { name, service } of components) {
      const other = services.get(service);
      if (other)
        throw new UserError(`${other} and ${name} are both the service ${service}. Expose one of them.`);
      services.set(service, name);
    }
    const shared = { errors: program.errors, limits, admission, streams, authenticate, inboundObserver };
    const methods = components.flatMap(({ name }) => {
      const component = program.components.get(name) as LoadedComponent;
      const stub = runtime.client(component, inboundObserver?.caller);
      return component.methods
        .filter((method) => isExposed(names, name, method.name))
        .map((method): ExposedMethod => {
          const invoke = stub[method.name] as ExposedMethod["invoke"];
          return { ...shared, method, invoke, cost: new WorkCost() };
        });
    });
    return { schema: { components, types: program.schema.types }, services, methods };
  }

  /**
   * Lets the calls in flight finish, and ends the long-lived streams. `linger` waits briefly for the callers
   * to disconnect, and returns whether they all have.
   */
  async drain(drain: Drain, linger: () => Promise<boolean>): Promise<void> {
    const finish = async (): Promise<void> => {
      do if (this.admission.calls > 0) await this.admission.idle();
      while (!(await linger()) && this.admission.calls > 0);
    };
    const timer = setMonotonicTimeout(() => {
      for (const call of this.streams) if (drain.isLongLived(call.lifetime)) call.endForStop();
    }, drain.longLivedMs);
    await drain.waitForCalls(finish());
    clearTimeout(timer);
  }
}
