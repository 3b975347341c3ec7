// Finds out whether a method changes its arguments. To compare them before and after the call would blame
// the method for what its caller, or another request, did to them while it waited. So an async hook tracks
// which callbacks descend from the method, and the arguments are compared around each of those.
import { createHook, executionAsyncResource } from "node:async_hooks";

/** Bounds the work for one value, in encoded bytes. Each encoding also counts as MIN_COST_BYTES. */
const BUDGET_BYTES = 2 * 2 ** 20;
const MIN_COST_BYTES = 256;

export interface WatchedValue {
  encode(): Buffer;
  /** `after` is undefined if the value can no longer be encoded. */
  changed(before: Buffer, after: Buffer | undefined): void;
}

interface Entry {
  readonly value: WatchedValue;
  before: Buffer | undefined;
  remainingBytes: number;
}

/** The watch of the method whose code runs now. */
let current: MutationWatch | undefined;
/** The watch that was current when each promise, timer or socket was made. */
const owners = new WeakMap<object, MutationWatch>();
/** What `current` was before each callback that runs now. */
const interrupted: (MutationWatch | undefined)[] = [];

const hook = createHook({
  init(_id, _type, _trigger, resource) {
    if (current?.isOpen) owners.set(resource, current);
  },
  before() {
    interrupted.push(current);
    switchTo(owners.get(executionAsyncResource()));
  },
  after() {
    switchTo(interrupted.pop());
  },
});

function switchTo(next: MutationWatch | undefined): void {
  const previous = current;
  if (next === previous) return;
  // Encoding runs the user's getters, which belong to neither method.
  current = undefined;
  previous?.leave();
  next?.enter();
  current = next;
}

/** Runs `code`, and the callbacks that descend from it, as the code of the method that `watch` is for. */
export function runWatched<T>(watch: MutationWatch | undefined, code: () => T): T {
  const previous = current;
  if (watch?.needsHook) hook.enable();
  switchTo(watch);
  try {
    return code();
  } finally {
    switchTo(previous);
  }
}

/** The arguments of one call. */
export class MutationWatch {
  isOpen = true;
  private readonly entries = new Map<string, Entry>();

  constructor(private readonly streams: boolean) {}

  get needsHook(): boolean {
    return this.streams || this.entries.size > 0;
  }

  /** Watches `value` in place of the last value of its kind. */
  set(kind: "arguments" | "item", value: WatchedValue | undefined): void {
    const isRunning = current === this;
    if (isRunning) switchTo(undefined);
    if (value && this.isOpen)
      this.entries.set(kind, { value, before: undefined, remainingBytes: BUDGET_BYTES });
    else this.entries.delete(kind);
    if (isRunning) switchTo(this);
  }

  enter(): void {
    for (const entry of this.entries.values()) if (entry.remainingBytes > 0) entry.before = snapshot(entry);
  }

  leave(): void {
    for (const entry of this.entries.values()) if (entry.remainingBytes > 0) compare(entry);
  }

  end(): void {
    // A value that has used up its budget is compared once more. The caller of a stream has had many turns
    // to change the value by now.
    for (const entry of this.entries.values()) if (entry.remainingBytes <= 0 && !this.streams) compare(entry);
    this.entries.clear();
    this.isOpen = false;
  }
}

function snapshot(entry: Entry): Buffer | undefined {
  try {
    const bytes = entry.value.encode();
    entry.remainingBytes -= Math.max(bytes.length, MIN_COST_BYTES);
    return bytes;
  } catch {
    entry.remainingBytes = 0;
    return undefined;
  }
}

function compare(entry: Entry): void {
  const { before } = entry;
  if (!before) return;
  const after = snapshot(entry);
  entry.before = after;
  if (!after?.equals(before)) entry.value.changed(before, after);
}
