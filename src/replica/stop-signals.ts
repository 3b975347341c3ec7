// An app's SIGTERM and SIGINT handlers. They usually close what calls need, or exit, so they run last.
//
// A service manager may signal every process at once, so a real signal must neither end the replica nor
// reach the handlers. A listener of our own would not do: signal-exit acts only if it is the only listener,
// and an app may remove all listeners. So the process catches both signals with no listener.
import { constants } from "node:os";
import { unsupportedNode } from "../component/node-internals.js";
import { STOP_SIGNALS, type StopSignal } from "./replica-protocol.js";
import { runUntilSettled } from "./run-until-settled.js";

type Listener = (...args: unknown[]) => unknown;
const events: NodeJS.EventEmitter = process;

function isStopSignal(event: unknown): event is StopSignal {
  return STOP_SIGNALS.includes(event as StopSignal);
}

export class StopSignals {
  private handlersFinished: Promise<void> | undefined;

  /** `onSignal` is called for a real signal that the app has a handler for. Other signals are ignored. */
  constructor(onSignal: (signal: StopSignal) => void) {
    catchSignals((signal) => {
      const isHandled = process.listenerCount(signal) > 0;
      if (isHandled && !this.handlersFinished) onSignal(signal);
      // A handler has removed itself and raised the signal again, to end the process. An exit does that
      // too, and also writes the last logs and metrics.
      if (!isHandled && this.handlersFinished) process.exit();
    });
  }

  /**
   * Runs the handlers of `preferred`, or if it has none, those of the other signal. Resolves once their
   * work has ended, unless the process exits first.
   */
  async runHandlers(preferred: StopSignal): Promise<void> {
    const signal = [preferred, ...STOP_SIGNALS].find((name) => process.listenerCount(name) > 0);
    if (signal && !this.handlersFinished) {
      const handlers = events.rawListeners(signal) as Listener[];
      this.handlersFinished = runUntilSettled(
        handlers.map((handler) => handler.bind(process, signal, constants.signals[signal])),
      );
    }
    await this.handlersFinished;
  }
}

/** Sends the stop signals to `receive` and to no listener, for the rest of the process's life. */
function catchSignals(receive: (signal: StopSignal) => void): void {
  const stopCatching = (events.listeners("removeListener") as Listener[]).find(
    ({ name }) => name === "stopListeningIfSignal",
  );
  if (!stopCatching) throw unsupportedNode("stopListeningIfSignal", "to delay an app's signal handlers");
  // A script that Node preloaded may have listeners already.
  const preloaded = STOP_SIGNALS.map(
    (signal) => [signal, events.rawListeners(signal) as Listener[]] as const,
  );
  for (const signal of STOP_SIGNALS) events.removeAllListeners(signal);
  events.off("removeListener", stopCatching);
  events.on("removeListener", (event) => isStopSignal(event) || stopCatching(event));

  // Node delivers a signal to the `process.emit` that it finds when the signal gets its first listener.
  const { emit } = events;
  const wasReplaced = Object.hasOwn(events, "emit");
  events.emit = (event, ...args) => {
    if (!isStopSignal(event)) return emit.call(events, event, ...args);
    receive(event);
    return true;
  };
  for (const signal of STOP_SIGNALS) events.on(signal, () => {}).removeAllListeners(signal);
  if (wasReplaced) events.emit = emit;
  else Reflect.deleteProperty(events, "emit");
  for (const [signal, listeners] of preloaded) for (const listener of listeners) events.on(signal, listener);
}
