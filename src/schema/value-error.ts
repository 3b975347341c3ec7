import { inspect } from "node:util";

/**
 * How deep messages may nest. The encoder and decoder count alike, so any value that encodes also
 * decodes.
 */
export const MAX_DEPTH = 1000;
const MAX_STEPS_SHOWN = 12;

/**
 * A value that does not match its type, or bytes that do not decode to that type. Each enclosing codec
 * adds a step to the error's path as the error propagates.
 */
export class ValueError extends Error {
  /** Innermost first, each with the value that the step starts from. */
  private readonly steps: { text: string; parent: unknown }[] = [];

  /** Adds a step to the path of `error`, if it is a ValueError, and returns it. */
  static within(error: unknown, text: string, parent?: unknown): unknown {
    if (error instanceof ValueError && text !== "") error.steps.push({ text, parent });
    return error;
  }

  /** The path and what is wrong there, such as `order.items[2].count is 1.5, not a 32-bit integer`. */
  describe(): string {
    const steps = this.steps.toReversed();
    const parents = new Set<unknown>();
    const cycleStart = steps.findIndex(
      ({ parent }) => parent !== undefined && parents.size === parents.add(parent).size,
    );
    const texts = steps.slice(0, cycleStart < 0 ? undefined : cycleStart).map((step) => step.text);
    if (texts.length > MAX_STEPS_SHOWN)
      texts.splice(MAX_STEPS_SHOWN - 4, texts.length - MAX_STEPS_SHOWN, "…");
    const path = texts.join("").replace(/^\./, "") || "the message";
    return `${path} ${cycleStart < 0 ? this.message : "refers back to a value that holds it. A cycle cannot be sent"}`;
  }
}

/** A short, one-line description of any value. */
export function show(value: unknown): string {
  const text = inspect(value, { depth: 0, maxStringLength: 40, maxArrayLength: 3, breakLength: Infinity });
  const [line = ""] = text.split("\n");
  return line.length > 80 ? `${line.slice(0, 79).toWellFormed()}…` : line;
}

export function mismatch(value: unknown, expected: string): ValueError {
  return new ValueError(`is ${show(value)}, not ${expected}`);
}

/** An ORM declares a relation as required, and leaves it undefined unless the query loads it. */
export function missingRelation(expected: string): ValueError {
  return new ValueError(
    `is undefined, not ${expected}. If it is a relation that the query did not load, declare it optional with "?", or leave it out of the method's type. See "ORM rows" in weaver-ts/docs/types.md`,
  );
}

export function tooDeep(): ValueError {
  return new ValueError(`is nested more than ${MAX_DEPTH} messages deep, which is the limit`);
}

/** The step from an object to its property `key`, as it is written in JavaScript. */
export function propertyStep(key: string): string {
  return /^[\p{ID_Start}_$][\p{ID_Continue}$]{0,60}$/u.test(key) ? `.${key}` : `[${show(key)}]`;
}
