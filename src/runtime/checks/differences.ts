// Compares a value with a copy that has been through a codec, and names the first place where they differ.
import { isDeepStrictEqual } from "node:util";
import { propertyStep, show } from "../../schema/value-error.js";
import { isBytes, isDate, isMap, isPlainObject, isSet, prototypesOf, tryGet } from "../../schema/values.js";

const isComposite = (value: unknown): value is object => typeof value === "object" && value !== null;

/** Whether a decoded value is a container. Only a user's `codec` decodes to an instance of another class. */
function isContainer(decoded: unknown): decoded is object {
  if (!isComposite(decoded)) return false;
  const prototype = Object.getPrototypeOf(decoded);
  return isPlainObject(decoded) || [Array, Map, Set].some((type) => type.prototype === prototype);
}

/** The elements of a collection, each with its step in a path. Maps and sets are sent in order. */
function childrenOf(container: object): [step: string, value: unknown][] {
  if (isMap(container))
    return [...container].flatMap(([key, value]): [string, unknown][] => [
      [" (a key)", key],
      [`.get(${show(key)})`, value],
    ]);
  return Array.from(container as Iterable<unknown>, (value, index) => [`[${index}]`, value]);
}

const isCollection = (value: object): boolean => Array.isArray(value) || isMap(value) || isSet(value);

export function classNameOf(value: object): string {
  return Object.getPrototypeOf(value)?.constructor?.name || "a class with no name";
}

/**
 * Says what `received` lacks of `sent`. It passes over what the declared type asks for: a rounded Float32,
 * a Buffer that arrives as a Uint8Array, and a class with only data that arrives as a plain object.
 */
export function findChange(path: string, sent: unknown, received: unknown): string | undefined {
  if (!isComposite(sent) || !isComposite(received)) return undefined;
  // A protobuf-es message may be sent as a plain object that leaves fields out.
  if (isBytes(received) || "$typeName" in received) return undefined;
  if (!isContainer(received)) return findInstanceChange(path, sent, received);
  if (isCollection(received)) return findCollectionChange(path, sent, received);
  for (const key of Object.keys(sent)) {
    if (Object.hasOwn(received, key) || tryGet(sent, key) === undefined) continue;
    return describeUndeclared(path + propertyStep(key));
  }
  const method = methodsOf(sent).find((key) => !Object.hasOwn(received, key));
  if (method)
    return `${path} is an instance of ${classNameOf(sent)}, and across processes it arrives as a plain object, without methods such as ${method}. Send plain data, or declare it as that class and give the class a codec.`;
  for (const [key, value] of Object.entries(received)) {
    const change = isComposite(value) && findChange(path + propertyStep(key), tryGet(sent, key), value);
    if (change) return change;
  }
  return undefined;
}

function describeUndeclared(path: string): string {
  return `${path} is not in the declared type, so across processes it is dropped. Add it to the type, or leave it out of the value.`;
}

function methodsOf(value: object): string[] {
  return prototypesOf(value).flatMap((prototype) =>
    Object.getOwnPropertyNames(prototype).filter(
      (key) =>
        key !== "constructor" && typeof Object.getOwnPropertyDescriptor(prototype, key)?.value === "function",
    ),
  );
}

function findCollectionChange(path: string, sent: object, received: object): string | undefined {
  // An array's indexes come first among its keys.
  const lastKey = Object.keys(sent).at(-1);
  if (lastKey !== undefined && !/^\d+$/.test(lastKey) && tryGet(sent, lastKey) !== undefined)
    return `${path}${propertyStep(lastKey)} is a property of a collection, so across processes it is dropped. Send an object that holds both.`;
  if (Array.isArray(received) && !received.some(isComposite)) return undefined;
  const copies = childrenOf(received);
  for (const [index, [step, value]] of childrenOf(sent).entries()) {
    const change = findChange(path + step, value, copies[index]?.[1]);
    if (change) return change;
  }
  return undefined;
}

/** For a Date, or a value that a `codec` rebuilt. */
function findInstanceChange(path: string, sent: object, received: object): string | undefined {
  if (isDate(received) && classNameOf(received) === "Date") return undefined;
  const remedy = "Make its codec keep the difference, or send a value that the codec keeps whole.";
  const [sentClass, receivedClass] = [classNameOf(sent), classNameOf(received)];
  if (
    Object.getPrototypeOf(received) !== Object.getPrototypeOf(sent) &&
    prototypesOf(sent).includes(Object.getPrototypeOf(received))
  )
    return `${path} is an instance of ${sentClass}, and across processes it arrives as its base class ${receivedClass}. ${remedy}`;
  if (isSameInstance(sent, received)) return undefined;
  return `${path} is ${describeInstance(sent)}, and across processes it arrives as ${describeInstance(received)}. ${remedy}`;
}

/** The result of a method that the class defines itself, or undefined if it has none or the method throws. */
function callOwn(value: object, name: string, ...args: unknown[]): unknown {
  const method = tryGet(value, name);
  if (typeof method !== "function" || method === Reflect.get(Object.prototype, name)) return undefined;
  try {
    return method.apply(value, args);
  } catch {
    return undefined;
  }
}

/**
 * Value classes cache results in their fields, and some keep all state private, so ask the class first.
 * One answer of "equal" is enough: a Decimal NaN does not equal itself, and Luxon's `equals` tells a
 * zone from its offset.
 */
function isSameInstance(sent: object, received: object): boolean {
  const answers = [
    ...["equals", "isEqual", "isSame"].map((name) => callOwn(sent, name, received)),
    ...["toJSON", "toString"].map((name) => {
      const form = callOwn(sent, name);
      return form === undefined ? undefined : isDeepStrictEqual(form, callOwn(received, name));
    }),
  ].filter((answer) => typeof answer === "boolean");
  if (answers.length > 0) return answers.includes(true);
  // A field that only the sent value has may be a cache.
  return Object.entries(sent).every(([key, value]) => {
    const copy = tryGet(received, key);
    return value == null || copy == null || Object(value) === value || Object.is(value, copy);
  });
}

function describeInstance(value: object): string {
  const text = callOwn(value, "toString");
  return typeof text === "string" ? `${classNameOf(value)} ${show(text)}` : show(value);
}

/**
 * The path at which two decoded copies of `live` differ. A getter may give a new value each time, so a
 * difference below one does not count.
 */
export function findMutation(
  path: string,
  before: unknown,
  after: unknown,
  live: unknown,
): string | undefined {
  if (!isComposite(before) || !isComposite(after)) return Object.is(before, after) ? undefined : path;
  const isMessage = "$typeName" in before && "$typeName" in after;
  if (!isMessage && (!isContainer(before) || !isContainer(after)))
    return isDeepStrictEqual(before, after) && isSameInstance(before, after) ? undefined : path;
  if (isCollection(before) || isCollection(after)) {
    if (Object.getPrototypeOf(before) !== Object.getPrototypeOf(after)) return path;
    const [old, now, lives] = [childrenOf(before), childrenOf(after), childrenOf(Object(live))];
    if (old.length !== now.length) return path;
    return firstOf(old, ([step, value], index) =>
      findMutation(path + step, value, now[index]?.[1], lives[index]?.[1]),
    );
  }
  return firstOf(Object.keys({ ...before, ...after }), (key) =>
    isComputed(Object(live), key)
      ? undefined
      : findMutation(
          path + propertyStep(key),
          tryGet(before, key),
          tryGet(after, key),
          tryGet(Object(live), key),
        ),
  );
}

/** Whether a property has a getter and no setter. */
function isComputed(value: object, key: string): boolean {
  const descriptor = firstOf([value, ...prototypesOf(value)], (each) =>
    Object.getOwnPropertyDescriptor(each, key),
  );
  return descriptor?.get !== undefined && descriptor.set === undefined;
}

function firstOf<T, R>(items: readonly T[], find: (item: T, index: number) => R | undefined): R | undefined {
  for (const [index, item] of items.entries()) {
    const found = find(item, index);
    if (found !== undefined) return found;
  }
  return undefined;
}
