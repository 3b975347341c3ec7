import { type Failure, failure, type ToCallee, type ToCaller, WITHDRAWN } from "../runtime/transport.js";
import type { Channel } from "./channel.js";

export type Reply = (frame: ToCaller) => void;

/** A gRPC call that carries one or more of the call path's calls. */
export interface Carrier {
  /** Fails what it carries. */
  abandon(detail: string): void;
  /** No more calls will come. */
  retire?(): void;
}

export function refuse(reply: Reply, failed: Failure): (frame: ToCallee) => void {
  process.nextTick(reply, failed);
  return () => WITHDRAWN;
}

export const CLOSED = failure("unavailable", false, "the connection is closed");

/** What every Connection has: a channel, the gRPC calls on it, and the way to close them. */
export class CallSet {
  closing = false;
  /** The bytes of single requests that the network has not yet taken. */
  unsentBytes = 0;
  private readonly carriers = new Set<Carrier>();

  constructor(readonly channel: Channel) {}

  get closed(): boolean {
    return this.closing && this.carriers.size === 0;
  }

  add(carrier: Carrier): void {
    this.carriers.add(carrier);
  }

  remove(carrier: Carrier): void {
    this.carriers.delete(carrier);
    // A call that was retried or extended meanwhile may have opened it again.
    if (this.closed) this.channel.close();
  }

  close(now: boolean): void {
    this.closing = true;
    for (const carrier of [...this.carriers]) {
      if (now) carrier.abandon("the connection was closed");
      else carrier.retire?.();
    }
    this.channel.close();
  }
}
