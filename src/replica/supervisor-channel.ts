// The replica's end of the IPC channel, hidden from the app. Under plain Node an app has no parent to talk
// to, and a library that finds `process.send` takes the process for a worker of PM2 or of a test runner.
import type { Socket } from "node:net";
import { unsupportedNode } from "../component/node-internals.js";
import { type FromReplica, SUPERVISOR_COMMAND, type ToReplica } from "./replica-protocol.js";

/** `_send` is `send` without the test of `process.connected`. */
type ProcessWithSend = NodeJS.Process & {
  _send?(message: unknown, handle: undefined, options: { swallowErrors: boolean }): void;
};

export class SupervisorChannel {
  private readonly sendUnchecked = (process as ProcessWithSend)._send?.bind(process);

  /**
   * Hides the channel, and starts to read it. Node drops the messages that arrive before this call, so the
   * supervisor waits for "listening".
   */
  listen(receive: (message: ToReplica, socket: Socket | undefined) => void): void {
    if (!this.sendUnchecked || process.listenerCount("internalMessage") === 0)
      throw unsupportedNode('process._send or "internalMessage" event', "to talk to its replicas");
    for (const member of ["send", "connected"]) Reflect.deleteProperty(process, member);
    // Node needs `channel` and `disconnect`. When the supervisor exits, Node calls `disconnect` and then
    // clears `channel`. A call by the app does nothing.
    process.disconnect = () => process.nextTick(() => process.channel || process.exit(1));
    process.channel?.ref();
    process.on("internalMessage", (message: ToReplica, socket: Socket | undefined) => {
      if (message.cmd === SUPERVISOR_COMMAND) receive(message, socket);
    });
    this.send({ weaver: "listening" });
  }

  send(message: FromReplica): void {
    if (process.channel) this.sendUnchecked?.(message, undefined, { swallowErrors: true });
  }

  /** Lets the process exit once nothing else keeps it alive. Messages still arrive until then. */
  unref(): void {
    process.channel?.unref();
  }
}
