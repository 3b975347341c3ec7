import { type Arbitrary, Random, stringify, Value } from "fast-check";
import { isBytes, isDate, isMap, isPlainObject, isSet, setOwn } from "../schema/values.js";
import { Rng } from "./rng.js";

/** How an arbitrary makes a value again: generate from `seed`, then take these of the shrinks. */
export interface Origin {
  readonly seed: number;
  readonly bias: number | undefined;
  readonly shrinks: readonly number[];
}

const NO_SHRINKS: readonly number[] = [];

/** One argument of an operation. */
export class Argument {
  constructor(
    readonly arbitrary: Arbitrary<unknown>,
    private readonly drawn: Value<unknown>,
    readonly origin: Origin,
  ) {}

  static draw(arbitrary: Arbitrary<unknown>, seed: number, bias: number | undefined): Argument {
    const drawn = arbitrary.generate(new Random(Rng.from(seed)), bias);
    return new Argument(arbitrary, drawn, { seed, bias, shrinks: NO_SHRINKS });
  }

  /** A copy each time, because an operation may change what it is given. */
  get value(): unknown {
    const { value, hasToBeCloned } = this.drawn;
    return hasToBeCloned ? value : copy(value);
  }

  get text(): string {
    return stringify(this.drawn.value_);
  }

  /** This argument with another's value, if its own arbitrary could have made that. */
  become(other: Argument): Argument | undefined {
    return other.arbitrary === this.arbitrary ? other : this.withValue(other.value);
  }

  /** As `become`. An arbitrary that was made with `map` recognizes no value at all. */
  withValue(value: unknown, unchecked = false): Argument | undefined {
    if (!unchecked && !this.arbitrary.canShrinkWithoutContext(value)) return undefined;
    return new Argument(this.arbitrary, new Value(value, undefined), this.origin);
  }

  /** Simpler values, the simplest first. */
  *shrinks(): Generator<Argument> {
    const { arbitrary, drawn, origin } = this;
    let index = 0;
    for (const simpler of arbitrary.shrink(drawn.value_, drawn.context)) {
      yield new Argument(arbitrary, simpler, { ...origin, shrinks: [...origin.shrinks, index++] });
    }
  }
}

/** Copies plain data to any depth. An instance of a class is shared. */
export function copy<T>(value: T): T {
  if (typeof value !== "object" || value === null) return value;
  if (isDate(value)) return new Date(value.getTime()) as T;
  if (isBytes(value)) return Uint8Array.prototype.slice.call(value) as T;
  if (isMap(value)) return new Map([...value].map(copy)) as T;
  if (isSet(value)) return new Set([...value].map(copy)) as T;
  if (!Array.isArray(value) && !isPlainObject(value)) return value;
  const made = Array.isArray(value) ? value.map(copy) : Object.create(Object.getPrototypeOf(value));
  if (!Array.isArray(value)) for (const key of Object.keys(value)) setOwn(made, key, copy(value[key]));
  for (const symbol of Object.getOwnPropertySymbols(value)) {
    Object.defineProperty(made, symbol, Object.getOwnPropertyDescriptor(value, symbol) as PropertyDescriptor);
  }
  return made;
}
