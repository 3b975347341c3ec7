// Type tests for JavaScript values. They work across realms, because jest runs tests in a separate
// realm.
import { types } from "node:util";

export function isDate(value: unknown): value is Date {
  return value instanceof Date || types.isDate(value);
}

export function isBytes(value: unknown): value is Uint8Array {
  return value instanceof Uint8Array || types.isUint8Array(value);
}

export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

export function isMap(value: unknown): value is Map<unknown, unknown> {
  return types.isMap(value);
}

export function isSet(value: unknown): value is Set<unknown> {
  return types.isSet(value);
}

/** Whether `value` is a plain object, and not an instance of a class. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

export function isObject(value: unknown): value is object {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/**
 * Whether `value` is an object other than an array, Map, Set, Date, byte array or promise. Those types
 * keep their content outside their properties.
 */
export function isOrdinaryObject(value: unknown): value is object {
  if (isPlainObject(value)) return true;
  return isObject(value) && ![isMap, isSet, isDate, isBytes, types.isPromise].some((test) => test(value));
}

/** Sets an own data property, even if `key` is `__proto__` or names an inherited accessor. */
export function setOwn(target: object, key: string, value: unknown): void {
  if (key in target) {
    Object.defineProperty(target, key, { value, enumerable: true, writable: true, configurable: true });
  } else {
    (target as Record<string, unknown>)[key] = value;
  }
}

/** Reads a property. Returns undefined if its getter throws. */
export function tryGet(target: object, key: PropertyKey): unknown {
  try {
    return Reflect.get(target, key);
  } catch {
    return undefined;
  }
}

/** The prototypes of `value`, nearest first, without the `Object.prototype` that ends the chain. */
export function prototypesOf(value: object): object[] {
  const prototype = Object.getPrototypeOf(value);
  return prototype && Object.getPrototypeOf(prototype) ? [prototype, ...prototypesOf(prototype)] : [];
}
