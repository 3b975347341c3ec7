import type { DescMessage } from "@bufbuild/protobuf";
import { decodeBudget } from "./budget.js";
import { Compiler, type MessageSpec } from "./compiler.js";
import { Converters } from "./converter.js";
import { decoderSource } from "./decoder-source.js";
import { encoderSource } from "./encoder-source.js";
import { decodeImported, encodeImported } from "./imported.js";
import type { Field, ImportedDef, Types } from "./model.js";
import { Reader } from "./reader.js";
import { propertyStep, ValueError } from "./value-error.js";
import { Writer } from "./writer.js";

/** Converts values of one type to protobuf and back. Both directions throw a ValueError on invalid input. */
export interface Codec<T = unknown> {
  encode(value: T): Buffer;
  decode(bytes: Buffer): T;
}

type Encode = (writer: Writer, value: unknown, depth: number) => void;
type Decode = (reader: Reader, depth: number) => unknown;

/**
 * The reusable writer. It is unset while in use, because a getter on the value being encoded may itself
 * make a call.
 */
let idleWriter: Writer | undefined;

/** The codecs of one schema. */
export class Codecs {
  private readonly encoders: Compiler<Encode>;
  private readonly decoders: Compiler<Decode>;

  /**
   * With `borrow`, a decoded Buffer is a view of the input. Without `converters`, a value that has a
   * user's codec is taken and given in the form that its `encode` returns.
   */
  constructor(
    private readonly types: Types,
    { borrow = false, converters = new Converters() } = {},
  ) {
    this.encoders = new Compiler(types, converters, encoderSource);
    this.decoders = new Compiler(types, converters, (spec, codegen) => decoderSource(spec, codegen, borrow));
  }

  /** The codec of a top-level protobuf-es message. The path in an error starts with the field's key. */
  imported({ key, type }: Field): Codec {
    return importedCodec((this.types[type] as ImportedDef).schema(), key);
  }

  /** The codec of a message. It is compiled on first use. */
  of<T = unknown>(spec: MessageSpec): Codec<T> {
    let encode: Encode | undefined;
    let decode: Decode | undefined;
    return {
      encode: (value) => {
        encode ??= this.encoders.get(spec);
        const writer = idleWriter ?? new Writer();
        idleWriter = undefined;
        encode(writer, value, 0);
        idleWriter = writer;
        return writer.finish();
      },
      decode: (bytes) => {
        decode ??= this.decoders.get(spec);
        decodeBudget.reset();
        return decode(new Reader(bytes), 0) as T;
      },
    };
  }
}

/** The codec of a protobuf-es message. The path in an error starts with `key`. */
export function importedCodec(schema: DescMessage, key: string): Codec {
  function withPath<T>(run: () => T): T {
    try {
      return run();
    } catch (error) {
      throw ValueError.within(error, propertyStep(key));
    }
  }
  return {
    encode: (value) => withPath(() => encodeImported(schema, value)),
    decode: (bytes) => withPath(() => decodeImported(schema, bytes)),
  };
}
