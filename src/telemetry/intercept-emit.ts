import type { EventEmitter } from "node:events";

type Emit = (event: string, ...args: unknown[]) => boolean;

/**
 * Passes each event of `emitter` to `intercept`, with a function that emits it. The prototype's `emit` is
 * looked up for each event, because an SDK may instrument it later.
 */
export function interceptEmit(
  emitter: EventEmitter,
  intercept: (event: string, args: unknown[], emit: () => boolean) => boolean,
): void {
  const own: Emit | undefined = Object.hasOwn(emitter, "emit") ? emitter.emit : undefined;
  emitter.emit = (event: string, ...args: unknown[]) =>
    intercept(event, args, () => (own ?? Object.getPrototypeOf(emitter).emit).call(emitter, event, ...args));
}
