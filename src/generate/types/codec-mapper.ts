// Maps a type that has a codec as the type that its `encode` returns.
import { type DraftEncoded, type FieldType, splitCodecs } from "../draft.js";
import type { KnownCodec } from "./codec-table.js";
import type { UseSite } from "./mapping-context.js";
import type { TypeMapper } from "./type-mapper.js";

/** Maps each codec once, so that all uses in a package share its messages, even anonymous ones. */
export class CodecMapper {
  private readonly values = new Map<KnownCodec, DraftEncoded>();
  private readonly fields = new Map<KnownCodec, FieldType>();

  constructor(private readonly mapper: TypeMapper) {}

  valueType(codec: KnownCodec, site: UseSite): DraftEncoded {
    const known = this.values.get(codec);
    if (known) return known;
    const { codecs = [], wire } = splitCodecs(this.mapper.valueType(codec.wire, wireSite(codec, site)));
    const draft: DraftEncoded = { kind: "encoded", codecs: [codec, ...codecs], wire };
    this.values.set(codec, draft);
    return draft;
  }

  /** Maps a required field. If `encode` returns a collection, the field is repeated. */
  fieldType(codec: KnownCodec, site: UseSite): FieldType {
    const known = this.fields.get(codec);
    if (known) return known;
    const at = wireSite(codec, site);
    const kind = codec.wire.isUnion() ? undefined : this.mapper.context.kindOf(codec.wire, at).kind;
    const mayRepeat = ["list", "set", "map", "record", "codec"].includes(kind ?? "");
    const wire = mayRepeat ? this.mapper.fieldType(codec.wire, at) : undefined;
    const field = wire?.repeated
      ? { ...wire, collectionCodecs: [codec, ...(wire.collectionCodecs ?? [])] }
      : { type: this.valueType(codec, site) };
    this.fields.set(codec, field);
    return field;
  }
}

/** A problem in what `encode` returns is reported at the codec, and not where its type is used. */
function wireSite({ name, type, node }: KnownCodec, site: UseSite): UseSite {
  const { preferredName, origin } = name;
  return {
    preferredName,
    origin,
    path: `the codec for ${type}: result of encode`,
    node: node ?? site.node,
    use: "codec",
  };
}
