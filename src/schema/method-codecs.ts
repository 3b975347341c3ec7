import type { Codec, Codecs } from "./codec.js";
import type { Field, MethodSchema } from "./model.js";

/** The codecs of one method's request and response messages. */
export interface MethodCodecs {
  /** The arguments. A stream among them is left out, and decodes as null. */
  readonly request: Codec<unknown[]>;
  /** The result, or one item of a streamed result. */
  readonly response: Codec;
  readonly input?: {
    /** Which argument is the stream. */
    readonly index: number;
    /** One item, as a request message. */
    readonly item: Codec;
    /** Whether the stream is the only argument. If not, the first message holds the other arguments. */
    readonly isOnlyArgument: boolean;
    /** Whether the first message also holds a stream item. */
    containsItem(first: Buffer): boolean;
  };
}

/** The codec of a message with at most one field. It encodes and decodes that field's value. */
function singleFieldCodec(codecs: Codecs, field: Field | undefined, explicit = false): Codec {
  const fields = field ? [{ ...field, stream: undefined }] : [];
  return codecs.of({ kind: "box", role: "named", fields, explicit });
}

/** The messages of an existing service are the argument and the result themselves. */
function bareCodecs(codecs: Codecs, param: Field, result: Field): MethodCodecs {
  const item = codecs.imported(param);
  const response = codecs.imported(result);
  if (!param.stream) {
    return {
      request: { encode: (args) => item.encode(args[0]), decode: (bytes) => [item.decode(bytes)] },
      response,
    };
  }
  const request = codecs.of<unknown[]>({ kind: "tuple", role: "named", fields: [param] });
  return { request, response, input: { index: 0, item, isOnlyArgument: true, containsItem: () => true } };
}

export function methodCodecs(codecs: Codecs, { params, result, bare }: MethodSchema): MethodCodecs {
  if (bare) return bareCodecs(codecs, params[0] as Field, result as Field);
  const request = codecs.of<unknown[]>({ kind: "tuple", role: "named", fields: params });
  const response = singleFieldCodec(codecs, result);
  const index = params.findIndex((param) => param.stream);
  const stream = params[index];
  if (!stream) return { request, response };
  const isOnlyArgument = params.length === 1;
  const asList = singleFieldCodec(codecs, { ...stream, repeated: "list", codecs: undefined });
  const containsItem = (first: Buffer): boolean => (asList.decode(first) as unknown[]).length > 0;
  return {
    request,
    response,
    input: { index, item: singleFieldCodec(codecs, stream, !isOnlyArgument), isOnlyArgument, containsItem },
  };
}
