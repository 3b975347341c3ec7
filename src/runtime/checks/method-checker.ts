// Sends copies of one method's values through its codecs, and words the warnings.
import { messageOf } from "../../component/user-error.js";
import type { Limits } from "../../config/limits.js";
import type { Codec } from "../../schema/codec.js";
import type { Field } from "../../schema/model.js";
import { ValueError } from "../../schema/value-error.js";
import { describeOversize } from "../call-errors.js";
import type { ErrorCodec } from "../error-codec.js";
import type { Method } from "../program.js";
import { findChange, findMutation } from "./differences.js";
import type { MutationWatch, WatchedValue } from "./mutation-watch.js";
import { findErrorProblem } from "./thrown.js";

export interface CheckContext {
  readonly errors: ErrorCodec;
  limitsOf(component: string): Limits;
  warn(component: string, problem: string): void;
}

/** A method gets one warning of each kind, so that a warning that the user accepts hides no other. */
type WarningKind = "refused" | "changed" | "mutated" | "thrown";

/** A message's values, each with the name by which a warning refers to it. */
type NamedValues<T> = (message: T) => [name: string, value: unknown][];

/** An error that passes through several methods is reported for the first. */
const reportedErrors = new WeakSet<object>();

/** No method of this class throws, because a check must not change how the call ends. */
export class MethodChecker {
  private readonly limits: Limits;

  constructor(
    private readonly context: CheckContext,
    readonly method: Method,
    private readonly params: readonly Field[],
    private readonly caller: string,
    private readonly warned: Set<string>,
  ) {
    this.limits = context.limitsOf(method.component);
  }

  checkArguments(args: unknown[], watch: MutationWatch): void {
    const named: NamedValues<unknown[]> = (values) =>
      this.params.flatMap(({ key, rest, stream }, index): [string, unknown][] =>
        stream ? [] : [[key, rest ? values.slice(index) : values[index]]],
      );
    if (this.checkValue("the request", this.method.request, args, named))
      watch.set("arguments", this.watched(this.method.request, args, named));
  }

  checkInputItem(item: unknown, watch: MutationWatch): void {
    const { index, item: codec } = this.method.input as NonNullable<Method["input"]>;
    const named: NamedValues<unknown> = (value) => [[(this.params[index] as Field).key, value]];
    const isSent = this.checkValue("an item of the stream", codec, item, named);
    watch.set("item", isSent ? this.watched(codec, item, named) : undefined);
  }

  checkResult(result: unknown): void {
    const what = this.method.streamsResult ? "an item of the stream" : "the result";
    this.checkValue(what, this.method.response, result, (value) => [["result", value]]);
  }

  checkThrown(thrown: unknown): void {
    if (typeof thrown !== "object" || thrown === null || reportedErrors.has(thrown)) return;
    this.report("thrown", () => {
      const problem = findErrorProblem(thrown, this.context.errors, this.method);
      if (problem) reportedErrors.add(thrown);
      return problem;
    });
  }

  /** Returns whether the value could be sent. */
  private checkValue<T>(what: string, codec: Codec<T>, value: T, named: NamedValues<T>): boolean {
    const refuse = (problem: string): false => {
      this.report("refused", () => `${problem}. Across processes, the call fails.`);
      return false;
    };
    let received: T;
    try {
      const payload = codec.encode(value);
      const tooLarge = describeOversize(what, payload, this.limits);
      if (tooLarge) return refuse(tooLarge);
      received = codec.decode(payload);
    } catch (error) {
      return refuse(
        error instanceof ValueError ? error.describe() : `${what} cannot be sent: ${messageOf(error)}`,
      );
    }
    this.report("changed", () => {
      const copies = named(received);
      // A method that is declared to return nothing may return anything.
      return named(value)
        .map(
          ([name, sent], index) =>
            copies[index]?.[1] !== undefined && findChange(name, sent, copies[index][1]),
        )
        .find(Boolean);
    });
    return true;
  }

  /** Returns undefined if there is nothing that the method could mutate, or it has been reported. */
  private watched<T>(codec: Codec<T>, value: T, named: NamedValues<T>): WatchedValue | undefined {
    const isMutable = named(value).some(([, each]) => typeof each === "object" && each !== null);
    if (!isMutable || this.hasWarned("mutated")) return undefined;
    const locate = (before: Buffer, after: Buffer | undefined): string | undefined => {
      // The method has left a value that no longer fits its type.
      if (!after) return "an argument";
      const [old, now] = [named(codec.decode(before)), named(codec.decode(after))];
      return named(value)
        .map(([name, live], index) => findMutation(name, old[index]?.[1], now[index]?.[1], live))
        .find(Boolean);
    };
    return {
      encode: () => codec.encode(value),
      changed: (before, after) =>
        this.report("mutated", () => {
          const path = locate(before, after);
          return (
            path &&
            `the method changed ${path}. Across processes it gets a copy, so its caller does not see the change. Return the new value, or change a copy.`
          );
        }),
    };
  }

  private hasWarned(kind: WarningKind): boolean {
    return this.warned.has(`${kind} ${this.method.index}`);
  }

  private report(kind: WarningKind, findProblem: () => string | false | undefined): void {
    if (this.hasWarned(kind)) return;
    let problem: string | false | undefined;
    try {
      problem = findProblem();
    } catch {
      return; // A getter or a Proxy of the user's has thrown.
    }
    if (!problem) return;
    const { index, component, fullName } = this.method;
    this.warned.add(`${kind} ${index}`);
    this.context.warn(component, `${fullName}, called by ${this.caller}: ${problem}`);
  }
}
