// Runs the codecs that users declare with `codec()`. Whatever goes wrong in one becomes a ValueError, so
// that it is reported with the value's path.
import type { ValueCodec } from "../component/codec.js";
import { messageOf } from "../component/user-error.js";
import type { CodecDef, CodecDefs } from "./model.js";
import { show, ValueError } from "./value-error.js";

/** The id of the built-in codec. */
export const URL_CODEC = "URL";

const urls: ValueCodec<URL, string> = {
  is: (value) => value instanceof URL,
  encode: (url) => url.href,
  decode: (text) => new URL(text),
  "~codec": { prototype: URL.prototype },
};

/** A user's codec threw, or was given or returned a value of another type. */
export class CodecError extends ValueError {}

/** The codec that `def` names. It is undefined if weaver.gen.ts is out of date. */
export function loadCodec(def: CodecDef): ValueCodec | undefined {
  const loaded = def.codec ? def.codec() : (urls as ValueCodec);
  return loaded?.["~codec"] && loaded;
}

/** Converts between the values of one type and what is sent for them. */
class Converter {
  private readonly codec: ValueCodec;
  private readonly label: string;

  constructor(private readonly def: CodecDef) {
    this.codec = loadCodec(def) as ValueCodec;
    this.label = def.source ? `the codec ${def.source}` : `the ${def.type} codec`;
  }

  /** How many classes the codec's class extends. A union tests for a subclass before its base class. */
  get classDepth(): number {
    let depth = 0;
    for (let at = this.codec["~codec"].prototype; at; at = Object.getPrototypeOf(at)) depth++;
    return depth;
  }

  is(value: unknown): boolean {
    return value !== null && value !== undefined && Boolean(this.run("is", value, "cannot be checked"));
  }

  encode(value: unknown): unknown {
    if (this.is(value)) return this.run("encode", value, "cannot be encoded");
    const { type } = this.def;
    const hint =
      Object(value).constructor?.name === type && this.def.source
        ? `. It belongs to another class of that name, as when a package is loaded twice. Use that class in ${this.label}, or give the codec an "is" that accepts both`
        : "";
    throw new CodecError(`is ${show(value)}, not an instance of ${type}${hint}`);
  }

  decode(wire: unknown): unknown {
    const value = this.run("decode", wire, "cannot be decoded");
    if (this.is(value)) return value;
    throw new CodecError(
      `cannot be decoded: decode of ${this.label} returned ${show(value)}, not an instance of ${this.def.type}`,
    );
  }

  private run(step: "is" | "encode" | "decode", input: unknown, failure: string): unknown {
    try {
      return this.codec[step](input);
    } catch (cause) {
      const thrown = JSON.stringify(messageOf(cause));
      throw new CodecError(`${failure}: ${step} of ${this.label} threw ${thrown}`, { cause });
    }
  }
}

/** The converters of a schema, by id. */
export class Converters {
  private readonly byId: Map<string, Converter>;

  constructor(defs: CodecDefs = {}) {
    this.byId = new Map(Object.entries(defs).map(([id, def]) => [id, new Converter(def)]));
  }

  /** The converters of a field, in the order in which they encode. An id that has no codec is skipped. */
  of(ids: readonly string[] = []): Converter[] {
    return ids.flatMap((id) => this.byId.get(id) ?? []);
  }
}
