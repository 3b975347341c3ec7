import { UserError } from "./user-error.js";

/** Lets values of type `T` cross processes as values of type `Wire`. Made by {@link codec}. */
export interface ValueCodec<T = unknown, Wire = unknown> {
  /** Whether a value is a `T`. It is never asked about `null` or `undefined`. */
  is(value: unknown): boolean;
  /** Gives the data that is sent. */
  encode(value: T): Wire;
  /** Makes the value again. Throw to refuse the data, which may come from any caller. */
  decode(wire: Wire): T;
  /** For the framework's use. `types` exists only for the generator. */
  readonly "~codec": {
    readonly prototype?: object;
    readonly types?: { readonly value: T; readonly wire: Wire };
  };
}

interface Conversions<T, Wire> {
  /** Gives the data that is sent. */
  readonly encode: (value: T) => Wire;
  /** Makes the value again. Throw to refuse the data, which may come from any caller. */
  readonly decode: (wire: Wire) => T;
  /** Whether a value is a `T`. For a class, the default is `instanceof`. */
  readonly is?: (value: unknown) => boolean;
}

/**
 * Lets the instances of a class stand anywhere in a parameter, result or error field. Export the codec
 * from a module that the entry file reaches. On the wire and in .proto files, a value is what `encode`
 * returns.
 *
 * ```ts
 * export const decimals = codec(Decimal, {
 *   encode: (value) => value.toString(),
 *   decode: (text) => new Decimal(text),
 * });
 * ```
 */
export function codec<T, Wire>(
  type: abstract new (...args: never[]) => T,
  conversions: Conversions<NoInfer<T>, Wire>,
): ValueCodec<T, Wire>;
/** A codec for a class whose constructor is private. */
export function codec<T, Wire>(
  type: { readonly prototype: T },
  conversions: Conversions<NoInfer<T>, Wire>,
): ValueCodec<T, Wire>;
/**
 * A codec for a type that has no class at run time.
 *
 * ```ts
 * export const days = codec<Dayjs, string>({
 *   is: dayjs.isDayjs,
 *   encode: (value) => value.toISOString(),
 *   decode: (text) => dayjs(text),
 * });
 * ```
 */
export function codec<T, Wire>(conversions: Required<Conversions<T, Wire>>): ValueCodec<T, Wire>;
export function codec(...args: unknown[]): ValueCodec {
  const hasClass = args.length > 1 || typeof args[0] === "function";
  const type = hasClass ? args[0] : undefined;
  if (hasClass && typeof type !== "function") {
    throw new UserError(
      `codec: its first argument is ${type === undefined ? "undefined" : "not a class"}. Import the class as a value, or for a type with no class, write codec<T, Wire>({ is, encode, decode }).`,
    );
  }
  const ofClass = typeof type === "function" ? type : undefined;
  const given: Partial<Conversions<unknown, unknown>> = Object(args[hasClass ? 1 : 0]);
  const { is = ofClass && ((value: unknown) => value instanceof ofClass), encode, decode } = given;
  for (const [key, value] of Object.entries({ is, encode, decode })) {
    if (typeof value === "function") continue;
    const form = ofClass
      ? `codec(${ofClass.name}, { encode, decode })`
      : "codec<T, Wire>({ is, encode, decode })";
    throw new UserError(`codec: ${key} must be a function. Write ${form}.`);
  }
  return { is, encode, decode, "~codec": { prototype: ofClass?.prototype } } as ValueCodec;
}
