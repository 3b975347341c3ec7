// When to wait for what `create` returned, and what to say when `create` or `migrate` does not return.
import { types } from "node:util";
import { tryGet } from "../schema/values.js";

export type StartStep = "create" | "migrate";

/** No real object has this property. */
const ABSENT_KEY = "weaver-ts: no such property";

/**
 * Whether `value` is a promise or behaves as one. A Proxy that answers every property has a `then` too,
 * which never calls back.
 */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  if (types.isPromise(value)) return true;
  const object = Object(value);
  if (typeof tryGet(object, "then") !== "function") return false;
  if (typeof tryGet(object, ABSENT_KEY) !== "function") return true;
  // Such a Proxy may still wrap a promise.
  return "then" in object && !(ABSENT_KEY in object);
}

/** An async function calls its result's `then` before other code sees the result, so only a hint is possible. */
const CREATE_HINT =
  'A loop that never ends belongs in onActive. A Proxy that an async create returns is awaited for ever if it answers "then", so begin its get trap with: if (key === "then") return undefined;';

export function describeSlowCreate(waitedMs: number, limitMs: number): string {
  return `create has not returned after ${waitedMs / 1000}s, and fails at ${limitMs / 1000}s (start_timeout). ${CREATE_HINT}`;
}

export function describeTimeout(step: StartStep, limitMs: number): string {
  const text = `${step} has not returned after ${limitMs / 1000}s. Find what it waits for, or raise start_timeout under [serviceweaver].`;
  return step === "create" ? `${text} ${CREATE_HINT}` : text;
}
