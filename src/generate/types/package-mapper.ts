// Maps TypeScript types to protobuf types. docs/types.md has the table. The fields of each kind of
// message come from objects.ts, collections.ts and unions.ts. codec-mapper.ts maps the types that have a codec.
import ts from "typescript";
import { JSON_OBJECT, JSON_VALUE } from "../../schema/model.js";
import type { DraftField, DraftMessage, DraftType, FieldType, TypeName, ValueType } from "../draft.js";
import { isUserFile, locationOf } from "../read/sources.js";
import { declarationOf, docOf, unionMembers } from "../read/symbols.js";
import { isJsonUnion, type TypeKind } from "./classify.js";
import { CodecMapper } from "./codec-mapper.js";
import { collectionField, isJsonObject } from "./collections.js";
import type { MappingContext, UseSite } from "./mapping-context.js";
import { type ObjectMembers, objectFields, tupleFields } from "./objects.js";
import type { TypeMapper } from "./type-mapper.js";
import type { DeclaredName } from "./type-names.js";
import { commonScalar, enumOf, unionFields } from "./unions.js";

const MAX_NESTING = 64;
const NULLISH = ts.TypeFlags.Null | ts.TypeFlags.Undefined | ts.TypeFlags.Void;

/** Thrown for a type that nests too deep or expands without end. Caught at the outermost level. */
class NestingTooDeep extends Error {}

/** Maps the types of one protobuf package, and builds each named type only once. */
export class PackageMapper implements TypeMapper {
  /** The drafts of named types, and of anonymous types that are still being built. */
  private readonly known = new Map<unknown, DraftType>();
  /** Messages built only for a listed error. They lack `message` and the other standard error fields. */
  private readonly errorOnlyMessages = new Set<DraftType>();
  private readonly codecs = new CodecMapper(this);
  private nesting = 0;

  constructor(readonly context: MappingContext) {}

  fieldType(type: ts.Type, site: UseSite, optional = false): FieldType {
    const all = unionMembers(type);
    const undefinable =
      optional || all.some(({ flags }) => flags & (ts.TypeFlags.Undefined | ts.TypeFlags.Void));
    const nullable = all.some(({ flags }) => flags & ts.TypeFlags.Null);
    const values = all.filter(({ flags }) => !(flags & NULLISH));
    const whenUndefined = optional ? "omitted" : "undefined";
    if (type.flags & (ts.TypeFlags.Any | ts.TypeFlags.Unknown))
      return { type: this.valueType(type, site), absent: whenUndefined };
    if (undefinable) {
      const members = all.filter(({ flags }) => flags & ts.TypeFlags.Null || !(flags & NULLISH));
      return {
        type: members.length > 0 ? this.valueType(type, site, members) : "null",
        absent: whenUndefined,
      };
    }
    if (nullable && values.length > 0 && !isJsonUnion(this.context.checker, all)) {
      return { type: this.valueType(type, site, values), absent: "null" };
    }
    const kind = values.length === 1 && values[0] ? this.context.kindOf(values[0], site) : undefined;
    if (kind?.kind === "codec") return this.codecs.fieldType(kind.codec, site);
    return (kind && collectionField(this, kind, site)) ?? { type: this.valueType(type, site) };
  }

  valueType(type: ts.Type, site: UseSite, members = unionMembers(type)): ValueType {
    const { checker, names } = this.context;
    if (members.length === 0 || isJsonUnion(checker, members)) return JSON_VALUE;
    const kinds = members.map((member) => this.context.kindOf(member, site));
    const [first] = kinds as [TypeKind];
    const hasOneCodec = first.kind === "codec" && this.context.codecs.findCommon(members);
    if (hasOneCodec || (kinds.length === 1 && first.kind !== "literal"))
      return this.memberType(members[0] as ts.Type, first, site);
    const values = kinds.flatMap((kind) => (kind.kind === "literal" ? [kind.value] : []));
    if (kinds.length === 1 && values[0] == null) return String(values[0]);
    const onlyLiterals = values.length === kinds.length && !values.some((value) => value == null);
    if (onlyLiterals && values.length === 2 && values.every((value) => typeof value === "boolean"))
      return "bool";
    const scalar = commonScalar(kinds);
    if (scalar) return scalar;
    const name = names.ofUnion(type, members, site.node);
    const key = `${name?.origin} ${members.map((member) => (member as { id?: number }).id)}`;
    if (!onlyLiterals)
      return this.message("union", key, name, site, (inner) => unionFields(this, members, inner));
    const draft =
      (name && this.known.get(key)) ||
      enumOf(checker, members, this.commonProperties(name, site), declarationOf(name?.symbol) ?? site.node);
    if (name) this.known.set(key, draft);
    return draft;
  }

  memberType(type: ts.Type, kind: TypeKind, site: UseSite): ValueType {
    const { names, imported } = this.context;
    switch (kind.kind) {
      case "unsupported":
        return this.context.refuseUnsupported(site, kind);
      case "codec":
        return this.codecs.valueType(kind.codec, site);
      case "scalar":
        return commonScalar([kind]) as ValueType;
      case "literal":
        return this.valueType(type, site);
      case "json":
        return kind.onlyObjects ? JSON_OBJECT : JSON_VALUE;
      case "imported":
        if (/^google\.protobuf\.(Value|Struct|ListValue)$/.test(kind.typeName)) {
          return this.context.refuse(
            site,
            `is a ${kind.typeName} message. Declare it as JsonValue or JsonObject, which are sent as one.`,
          );
        }
        return (
          imported.find(type, kind.typeName) ??
          this.context.refuse(
            site,
            `looks like the protobuf message ${kind.typeName}, but its module has no schema for it. Use the type as protobuf-es generated it.`,
          )
        );
      case "object":
        return this.object(type, kind, site);
      case "tuple":
        return this.message("tuple", type, names.of(type), site, (inner) =>
          tupleFields(this, kind.tuple, inner),
        );
      default: {
        if (isJsonObject(this.context.checker, kind)) return JSON_OBJECT;
        const name = type.aliasSymbol && !type.aliasTypeArguments ? names.of(type) : undefined;
        const suffix = kind.kind === "record" ? "map" : kind.kind;
        const box = { ...this.context.childSite(site, suffix, ""), path: site.path };
        return this.message("box", type, name, box, (inner) => [
          {
            id: "values",
            key: "values",
            ...(collectionField(
              this,
              kind,
              name ? this.context.childSite(inner, "item", "") : site,
            ) as FieldType),
          },
        ]);
      }
    }
  }

  /**
   * The message of a listed error. It has only `properties`, unless a method also sends the class as a
   * value.
   */
  error(type: ts.Type, properties: readonly ts.Symbol[], site: UseSite): DraftMessage {
    const isNew = !this.known.has(type);
    const draft = this.object(type, { properties }, site);
    if (isNew) this.errorOnlyMessages.add(draft);
    return draft;
  }

  private object(type: ts.Type, members: ObjectMembers, site: UseSite): DraftMessage {
    return this.message("object", type, this.context.names.of(type), site, (inner, draft) =>
      objectFields(this, members, inner, draft.constants),
    );
  }

  private commonProperties(
    name: DeclaredName | undefined,
    site: UseSite,
  ): TypeName & Pick<DraftMessage, "doc" | "location"> {
    const { preferredName, origin } = name ?? site;
    const declaration = declarationOf(name?.symbol);
    const isUserType = declaration && isUserFile(declaration.getSourceFile());
    const doc = declaration?.getSourceFile().fileName.includes("/typescript/lib/")
      ? undefined
      : docOf(this.context.checker, name?.symbol);
    return { preferredName, origin, doc, location: locationOf(isUserType ? declaration : site.node) };
  }

  message(
    kind: DraftMessage["kind"],
    key: unknown,
    name: DeclaredName | undefined,
    site: UseSite,
    fieldsOf: (site: UseSite, draft: DraftMessage) => DraftField[],
  ): DraftMessage {
    const known = this.known.get(key);
    if (known && (site.use === "error" || !this.errorOnlyMessages.delete(known)))
      return known as DraftMessage;
    const empty: DraftMessage = { kind, ...this.commonProperties(name, site), fields: [], constants: [] };
    const draft = Object.assign(known ?? {}, empty);
    const declaration = declarationOf(name?.symbol);
    const node =
      kind === "union" && declaration && isUserFile(declaration.getSourceFile()) ? declaration : site.node;
    this.context.names.scan(declaration);
    if (key !== undefined) this.known.set(key, draft);
    this.withDepthLimit(site, () =>
      draft.fields.push(
        ...fieldsOf({ ...site, node, preferredName: draft.preferredName, origin: draft.origin }, draft),
      ),
    );
    // Each use of an anonymous type gets a separate message, so that the uses can change independently.
    if (!name) this.known.delete(key);
    return draft;
  }

  withDepthLimit<T>(site: UseSite, build: () => T): T | string {
    if (this.nesting >= MAX_NESTING) throw new NestingTooDeep();
    this.nesting++;
    try {
      return build();
    } catch (error) {
      if (!(error instanceof NestingTooDeep) || this.nesting > 1) throw error;
      return this.context.refuse(
        site,
        `has a type that nests more than ${MAX_NESTING} levels deep, or expands without end. Make it refer to itself with the same type arguments.`,
      );
    } finally {
      this.nesting--;
    }
  }
}
