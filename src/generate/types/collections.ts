// Maps arrays, sets, maps and records to repeated fields and protobuf maps.
import ts from "typescript";
import type { Scalar } from "../../schema/model.js";
import { type FieldType, splitCodecs } from "../draft.js";
import { unionMembers } from "../read/symbols.js";
import { classify, isJsonUnion, type TypeKind } from "./classify.js";
import type { UseSite } from "./mapping-context.js";
import type { TypeMapper } from "./type-mapper.js";

/** Protobuf takes no float, bytes, enum or message as the key of a map. */
const MAP_KEYS: readonly Scalar[] = ["string", "int32", "uint32", "int64", "bool"];

/** The field type of a collection, or undefined if `kind` is not a collection. */
export function collectionField(mapper: TypeMapper, kind: TypeKind, site: UseSite): FieldType | undefined {
  if (kind.kind === "list" || kind.kind === "set") {
    const elementSite = { ...site, path: `${site.path}[]` };
    return {
      type: mapper.withDepthLimit(site, () => mapper.valueType(kind.element, elementSite)),
      repeated: kind.kind,
    };
  }
  if ((kind.kind !== "map" && kind.kind !== "record") || isJsonObject(mapper.context.checker, kind))
    return undefined;
  return mapField(mapper, kind.kind, kind.key, kind.element, site);
}

export function mapField(
  mapper: TypeMapper,
  repeated: "map" | "record",
  key: ts.Type,
  element: ts.Type,
  site: UseSite,
): FieldType {
  const valueSite = { ...site, path: `${site.path}[key]` };
  const mappedKey = mapper.valueType(key, mapper.context.childSite(site, "key", " (its key)"));
  const { wire, codecs: keyCodecs } = splitCodecs(mappedKey);
  const templates = typeof wire !== "string" && wire.kind === "templates" ? wire.templates : undefined;
  const keyType = templates ? "string" : wire;
  const isMapKey = MAP_KEYS.some((scalar) => scalar === keyType);
  if (repeated === "record" || isMapKey) {
    const scalar = repeated === "map" ? (keyType as Scalar) : keyType === "string" ? "string" : "double";
    const type = mapper.withDepthLimit(site, () => mapper.valueType(element, valueSite));
    // An object may have keys besides those of its index signature.
    const keyTemplates = repeated === "map" ? templates : undefined;
    return { type, repeated, keyType: scalar, keyTemplates, keyCodecs };
  }
  const pair = mapper.message(
    "tuple",
    undefined,
    undefined,
    mapper.context.childSite(site, "pair", ""),
    () => [
      { id: "key", key: "key", type: mappedKey },
      { id: "value", key: "value", ...mapper.fieldType(element, valueSite) },
    ],
  );
  return { type: pair, repeated };
}

/** Whether a record holds any JSON under any key. */
export function isJsonObject(checker: ts.TypeChecker, kind: TypeKind): boolean {
  if (kind.kind !== "record" || !(kind.key.flags & ts.TypeFlags.String)) return false;
  const members = unionMembers(kind.element);
  return (
    isJsonUnion(checker, members) ||
    members.every((member) => {
      const held = classify(checker, member);
      return held.kind === "json" && !held.onlyObjects;
    })
  );
}
