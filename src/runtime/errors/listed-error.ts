// A class in a component's `errors`: how to recognize an instance, and what an instance holds that
// Object.keys does not show.
import { isDeepStrictEqual } from "node:util";
import type { ErrorClass } from "../../component/component.js";
import type { Codec } from "../../schema/codec.js";
import { CodecError } from "../../schema/converter.js";
import { show } from "../../schema/value-error.js";
import { prototypesOf, tryGet } from "../../schema/values.js";
import { initializeZodError, isZod4ErrorClass, isZodErrorOf } from "./zod.js";

/** The call path sends these separately. */
const STANDARD_KEYS = ["name", "message", "stack", "cause", "__proto__"];

export class ListedError {
  private getterKeys: readonly string[] | undefined;

  /** `message` is the full name of the class's protobuf message, and `fields` is that message's codec. */
  constructor(
    readonly type: ErrorClass,
    readonly message: string,
    readonly fields: Codec,
  ) {}

  /** Whether the class's own `Symbol.hasInstance` accepts `error`, whatever the error's prototype is. */
  claims(error: object): boolean {
    const { type } = this;
    if (!Object.hasOwn(type, Symbol.hasInstance)) return false;
    if (isZod4ErrorClass(type)) return isZodErrorOf(type, error);
    // A test that every error passes says nothing about this error.
    return isInstance(error, type) && !isInstance(Object.create(Error.prototype), type);
  }

  /** Returns no `typed` if a field does not fit its type, so that the error is still sent. */
  typedFields(error: Error): { typed?: Buffer; message?: string } {
    try {
      return { typed: this.fields.encode(error) };
    } catch (failure) {
      return failure instanceof CodecError ? { message: withCodecFailure(error, failure) } : {};
    }
  }

  /** Decodes the fields for the rebuilt `error`, which is kept even if a user's codec throws. */
  decodeFields(typed: Buffer, error: Error): object {
    try {
      return this.fields.decode(typed) as object;
    } catch (failure) {
      if (!(failure instanceof CodecError)) throw failure;
      error.message = withCodecFailure(error, failure);
      return {};
    }
  }

  /** The keys of the fields that are not enumerable, and of the getters that would not work on a copy. */
  hiddenKeys(error: Error): string[] {
    if (isZod4ErrorClass(this.type)) return ["issues"];
    const own = Object.getOwnPropertyNames(error).filter((key) => !STANDARD_KEYS.includes(key));
    this.getterKeys ??= this.members().flatMap(([key, { get }]) =>
      get && !STANDARD_KEYS.includes(key) ? key : [],
    );
    const getters = this.getterKeys.filter((key) => !own.includes(key));
    if (getters.length === 0) return own;
    const copy = Object.create(this.type.prototype);
    for (const key of own) Object.defineProperty(copy, key, { value: tryGet(error, key), writable: true });
    return [...own, ...getters.filter((key) => !isDeepStrictEqual(tryGet(copy, key), tryGet(error, key)))];
  }

  /** Gives a rebuilt error the state that only its class can make. `values` are the fields that arrived. */
  initialize(error: Error, values: Record<string, unknown>): void {
    if (isZod4ErrorClass(this.type)) initializeZodError(this.type, error, values.issues);
  }

  /** The methods and accessors of the class and its bases. */
  members(): [key: string, descriptor: PropertyDescriptor][] {
    const { prototype } = this.type;
    return [prototype, ...prototypesOf(prototype)].flatMap((each) =>
      Object.entries(Object.getOwnPropertyDescriptors(each)).filter(([key]) => key !== "constructor"),
    );
  }
}

/** A value with a codec has no untyped form to fall back on, so the message says why it is missing. */
function withCodecFailure(error: Error, failure: CodecError): string {
  return `${error.message} (fields of this error were lost: ${failure.describe()})`;
}

function isInstance(value: object, type: ErrorClass): boolean {
  try {
    return value instanceof type;
  } catch {
    return false;
  }
}

/**
 * Whether `instanceof` can hold for an error that was rebuilt without its constructor. A
 * `Symbol.hasInstance` that looks for a field may find it, because fields are sent. One that rejects the
 * error without looking at any field depends on what only the constructor can do.
 */
function mayAcceptRebuilt(type: ErrorClass): boolean {
  let readsField = false;
  const record = (key: string | symbol): void => {
    readsField ||= typeof key === "string" || Symbol.keyFor(key) !== undefined;
  };
  const blank = Object.setPrototypeOf(new Error(), type.prototype);
  const observed = new Proxy(blank, {
    get(target, key) {
      record(key);
      return Reflect.get(target, key);
    },
    has(target, key) {
      record(key);
      return Reflect.has(target, key);
    },
    getOwnPropertyDescriptor(target, key) {
      record(key);
      return Reflect.getOwnPropertyDescriptor(target, key);
    },
    ownKeys(target) {
      readsField = true;
      return Reflect.ownKeys(target);
    },
  });
  return isInstance(blank, type) || isInstance(observed, type) || readsField;
}

/** Says why an entry of `errors` cannot work, if it cannot. The text follows the entry's name. */
export function errorClassProblem(type: unknown): string | undefined {
  if (type === undefined)
    return "is undefined. Check its import. If two modules import each other, move the class to a file of its own.";
  if (typeof type !== "function" || Object(type.prototype) !== type.prototype)
    return `is ${show(type)}, not a class. List the class itself, as in errors: [NotFound].`;
  if (mayAcceptRebuilt(type as ErrorClass)) return undefined;
  return `(${type.name}) cannot keep instanceof across processes: its Symbol.hasInstance accepts only objects that its constructor made, and no constructor runs in the caller's process. Make it test a field or a Symbol.for() key, or catch the error and throw a class of your own.`;
}
