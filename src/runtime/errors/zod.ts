// The errors of zod 4 cannot be rebuilt from a prototype and fields. Such an error does not inherit from
// ZodError: `instanceof` reads the traits that the static `init` adds, and `init` adds the methods too.
import type { ErrorClass } from "../../component/component.js";
import { prototypesOf } from "../../schema/values.js";

type ZodErrorClass = ErrorClass & { init(error: object, issues: unknown): void };

/** Zod's own class, among `type` and its bases. */
function zodBaseOf(type: ErrorClass): ZodErrorClass | undefined {
  return ([type, ...prototypesOf(type)] as ZodErrorClass[]).find(
    (each) => /^\$?ZodError$/.test(each.name) && Object.hasOwn(each, "init"),
  );
}

export function isZod4ErrorClass(type: ErrorClass): boolean {
  return zodBaseOf(type) !== undefined;
}

/** Stricter than `instanceof`, by which every Error is a ZodRealError. */
export function isZodErrorOf(type: ErrorClass, error: object): boolean {
  return (error as { _zod?: { traits?: Set<string> } })._zod?.traits?.has(type.name) === true;
}

/** `init` may add methods to an error's prototype, so each class gets a prototype for that. */
const prototypes = new WeakMap<object, object>();

export function initializeZodError(type: ErrorClass, error: Error, sent: unknown): void {
  const issues = Array.isArray(sent) ? sent : [];
  const base = zodBaseOf(type) as ZodErrorClass;
  if (type === base) {
    // The errors that zod throws extend Error, and ZodError.prototype does not.
    if (!prototypes.has(type)) prototypes.set(type, class ZodError extends Error {}.prototype);
    Object.setPrototypeOf(error, prototypes.get(type) as object);
  }
  base.init(error, issues);
}
