// Finds what a caller in another process would miss of something that a method threw.
import { propertyStep } from "../../schema/value-error.js";
import { isError, isPlainObject, prototypesOf, tryGet } from "../../schema/values.js";
import type { ErrorCodec } from "../error-codec.js";
import type { ListedError } from "../errors/listed-error.js";
import type { Method } from "../program.js";
import { classNameOf } from "./differences.js";

/** Classes that Node and this package do not export, so that no caller can test for them. */
const UNEXPORTED_CLASS = /^(AbortError|SystemError|Node\w*Error)$/;
/** A `#private` member, as it is written and as tsc and esbuild compile it for older targets. */
const READS_PRIVATE = /\bthis\.#|__classPrivateFieldGet\b|__privateGet\b/;
const MAX_DEPTH = 8;

export function findErrorProblem(thrown: object, errors: ErrorCodec, method: Method): string | undefined {
  const name = classNameOf(thrown);
  const list = `Add ${name} to the errors of ${method.component}.`;
  if (!errors.isError(thrown)) {
    if (isPlainObject(thrown) || Object.prototype.toString.call(thrown) !== "[object Object]")
      return undefined;
    return `it threw an instance of ${name}, which across processes arrives as a plain object. Make the class extend Error. ${list}`;
  }
  const known = errors.classOf(thrown);
  const arrivesAs = typeof known === "string" ? known : known.type.name;
  // A class that claims an error through Symbol.hasInstance stands for the error's own class.
  const isSubclass =
    typeof known === "string" ? name !== known : prototypesOf(thrown).indexOf(known.type.prototype) > 0;
  if (isSubclass && !isUnexported(thrown, name))
    return `it threw ${name}, which no component lists, so across processes it arrives as ${arrivesAs} and instanceof ${name} is false. ${list}`;
  return typeof known === "string" ? undefined : findListedProblem(thrown, known, errors, method);
}

function isUnexported(error: Error, name: string): boolean {
  const isFromNode = UNEXPORTED_CLASS.test(name) && /^(E|ABORT_ERR)/.test(String(tryGet(error, "code")));
  return isFromNode || error.name === "WeaverError";
}

function findListedProblem(
  thrown: Error,
  listed: ListedError,
  errors: ErrorCodec,
  method: Method,
): string | undefined {
  const { name } = listed.type;
  const received = errors.decode(errors.encode(thrown), method.fullName);
  if (!(received instanceof listed.type))
    return `it threw ${name}, whose Symbol.hasInstance rejects the copy that another process gets. Make it test a field of plain data, or throw a class of your own.`;
  const [broken] =
    listed
      .members()
      .find(([, { value }]) => typeof value === "function" && READS_PRIVATE.test(String(value))) ?? [];
  if (broken)
    return `it threw ${name}, whose method ${broken} uses a #private member, so across processes that method throws. Use TypeScript's private in place of #.`;
  const lost = findLostInstance("", thrown, received, 0);
  return (
    lost &&
    `it threw ${name}, whose field ${lost.path.replace(/^\./, "")} is an instance of ${lost.name}, so across processes it is left out. If callers need it, put plain data there.`
  );
}

function findLostInstance(
  path: string,
  sent: object,
  received: object,
  depth: number,
): { path: string; name: string } | undefined {
  for (const key of depth < MAX_DEPTH ? Object.keys(sent) : []) {
    const [value, copy] = [tryGet(sent, key), tryGet(received, key)];
    if (typeof value !== "object" || value === null) continue;
    const inner = path + (Array.isArray(sent) ? `[${key}]` : propertyStep(key));
    const isData = Array.isArray(value) || isPlainObject(value);
    // Plain data and errors are left out only to end a cycle.
    if (copy === undefined && !isData && !isError(value)) return { path: inner, name: classNameOf(value) };
    const lost = isData && copy ? findLostInstance(inner, value, copy, depth + 1) : undefined;
    if (lost) return lost;
  }
  return undefined;
}
