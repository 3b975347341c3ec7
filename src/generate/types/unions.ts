// Maps unions to enums and oneofs.
import ts from "typescript";
import { JSON_OBJECT, type Literal } from "../../schema/model.js";
import type { DraftEnum, DraftEnumValue, DraftField, ValueType } from "../draft.js";
import { locationOf } from "../read/sources.js";
import { docOf, protoNameOf } from "../read/symbols.js";
import { classify, type TypeKind } from "./classify.js";
import { discriminate, type UnionVariant } from "./discriminate.js";
import type { UseSite } from "./mapping-context.js";
import type { TypeMapper } from "./type-mapper.js";

interface Member {
  readonly type: ts.Type;
  readonly kind: TypeKind;
}

/**
 * Sorts members as they appear in the source, so that new numbers follow that order. The checker's order
 * depends on when it first saw each member.
 */
function inSourceOrder<T>(items: readonly T[], node: ts.Node, spellings: (item: T) => string[]): T[] {
  const body = (node as { body?: ts.Node }).body;
  const text = node.getSourceFile().text.slice(node.getStart(), body?.pos ?? node.end);
  const position = (item: T): number => {
    const found = spellings(item).map((spelling) => text.indexOf(spelling));
    return Math.min(text.length, ...found.filter((index) => index >= 0));
  };
  return items
    .map((item) => ({ item, position: position(item), name: spellings(item).join() }))
    .sort((a, b) => a.position - b.position || (a.name < b.name ? -1 : 1))
    .map(({ item }) => item);
}

function quoted(value: Literal): string[] {
  return typeof value === "string" ? [`"${value}"`, `'${value}'`] : [String(value)];
}

export function enumOf(
  checker: ts.TypeChecker,
  members: readonly ts.Type[],
  common: Omit<DraftEnum, "kind" | "values">,
  node: ts.Node,
): DraftEnum {
  const values = members.map((member): DraftEnumValue => {
    const { value } = classify(checker, member) as { value: Literal };
    const symbol = member.symbol?.flags & ts.SymbolFlags.EnumMember ? member.symbol : undefined;
    const text = typeof value === "number" ? String(value).replace("-", "minus ") : String(value);
    return { id: protoNameOf(symbol) ?? symbol?.name ?? text, value, doc: docOf(checker, symbol) };
  });
  const declared = members.every(({ flags }) => flags & ts.TypeFlags.EnumLiteral);
  return {
    kind: "enum",
    ...common,
    values: declared ? values : inSourceOrder(values, node, ({ value }) => quoted(value)),
  };
}

/**
 * The scalar type that covers every member, if there is such a type. A union of two branded strings is a
 * string, and so is `"auto" | (string & {})`.
 */
export function commonScalar(kinds: readonly TypeKind[]): ValueType | undefined {
  const scalars = kinds.filter((kind) => kind.kind === "scalar");
  const literals = kinds.flatMap((kind) => (kind.kind === "literal" ? [kind.value] : []));
  const scalar = scalars[0]?.scalar;
  const literalTypeof = scalar === "string" ? "string" : scalar === "double" ? "number" : "nothing";
  const covered = [
    ...scalars.filter((kind) => kind.scalar === scalar),
    ...literals.filter((value) => typeof value === literalTypeof),
  ];
  if (!scalar || covered.length < kinds.length) return undefined;
  const templates = scalars.flatMap(({ template }) => (template ? [template] : []));
  if (templates.length < scalars.length) return scalar;
  return { kind: "templates", templates: [...literals.map((text) => [String(text)]), ...templates].sort() };
}

/** Groups members by run-time type. Members of one group must be told apart by their properties. */
function groupOf({ kind }: Member): string {
  if (kind.kind === "literal") return kind.value == null ? String(kind.value) : "literal";
  if (kind.kind === "imported") return kind.typeName;
  if (kind.kind === "codec") return `codec ${kind.codec.id}`;
  if (kind.kind === "tuple") return "list";
  if (kind.kind === "record" || kind.kind === "json") return "object";
  if (kind.kind !== "scalar") return kind.kind;
  return kind.scalar === "buffer"
    ? "bytes"
    : /^(double|float|u?int32)$/.test(kind.scalar)
      ? "number"
      : kind.scalar;
}

/** The fields of a union's oneof. */
export function unionFields(mapper: TypeMapper, types: readonly ts.Type[], site: UseSite): DraftField[] {
  const groups = new Map<string, Member[]>();
  const all = types.map((type) => ({ type, kind: mapper.context.kindOf(type, site) }));
  const hasString = all.some((member) => groupOf(member) === "string");
  for (const member of all) {
    const group = hasString && member.type.isStringLiteral() ? "string" : groupOf(member);
    if (member.kind.kind === "unsupported") mapper.context.refuseUnsupported(site, member.kind);
    else groups.set(group, [...(groups.get(group) ?? []), member]);
  }
  const fields = [...groups].flatMap(([group, members]) => groupFields(mapper, group, members, site));
  const ordered = inSourceOrder(fields, site.node, ({ field, typeText }) => [...quoted(field.key), typeText]);
  return ordered.map(({ field }) => field);
}

function groupFields(
  mapper: TypeMapper,
  group: string,
  all: Member[],
  site: UseSite,
): { field: DraftField; typeText: string }[] {
  const { checker, names } = mapper.context;
  const refuseAmbiguous = (a: Member, b: Member): [] => {
    const [first, second] = [a, b].map(({ type }) => checker.typeToString(type)).sort();
    const remedy = 'Give each member a tag, such as { kind: "a"; value: … } | { kind: "b"; value: … }.';
    mapper.context.refuse(
      site,
      `is a union in which ${first} and ${second} cannot be told apart at run time. ${remedy}`,
    );
    return [];
  };
  const field = (
    key: string,
    { type }: Member,
    build: (at: UseSite) => DraftField["type"],
    variant?: UnionVariant,
  ) => {
    const at = mapper.context.childSite(site, key, "");
    const when = variant?.when.length ? variant.when : undefined;
    return {
      field: { id: key, key, type: build(at), when, location: locationOf(site.node) },
      typeText: checker.typeToString(type),
    };
  };
  // The type of a literal `[]` adds nothing to another array.
  const nonEmpty = all.filter(
    ({ kind }) => !(kind.kind === "list" && kind.element.flags & ts.TypeFlags.Never),
  );
  const members = nonEmpty.length > 0 ? nonEmpty : all;
  const [first, second] = members as [Member, Member?];

  if (first.kind.kind === "codec") {
    const key = first.kind.codec.name.preferredName;
    return [field(key, first, (at) => mapper.memberType(first.type, first.kind, at))];
  }
  if (group === "literal") {
    const types = members.map(({ type }) => type);
    const isBool = types.length === 2 && types.every(({ flags }) => flags & ts.TypeFlags.BooleanLiteral);
    return [
      field(isBool ? "bool_value" : "enum_value", first, (at) =>
        mapper.valueType(checker.getNeverType(), at, types),
      ),
    ];
  }
  if (members.some(({ kind }) => kind.kind === "scalar")) {
    const scalar =
      commonScalar(members.map(({ kind }) => kind)) ?? (group === "number" ? "double" : "buffer");
    return [field(`${group === "int64" ? "bigint" : group}_value`, first, () => scalar)];
  }
  const objects = members.flatMap(({ kind }) =>
    kind.kind === "object" && !(kind.index && second) ? [kind.properties] : [],
  );
  if (objects.length < members.length) {
    if (second) return refuseAmbiguous(first, second);
    if (first.kind.kind === "json") return [field("object_value", first, () => JSON_OBJECT)];
    const key = first.kind.kind === "imported" ? first.kind.typeName.replace(/.*\./, "") : `${group}_value`;
    // The name of a collection's wrapper message already ends in List, Set or Map.
    const preferredName = first.kind.kind === "tuple" ? `${site.preferredName}Tuple` : site.preferredName;
    return [field(key, first, (at) => mapper.memberType(first.type, first.kind, { ...at, preferredName }))];
  }
  const variants = discriminate(checker, objects);
  if ("ambiguous" in variants)
    return refuseAmbiguous(
      members[variants.ambiguous[0]] as Member,
      members[variants.ambiguous[1]] as Member,
    );
  return members.map((member, index) => {
    const variant = variants[index] as UnionVariant;
    const key =
      (variant.tagged ? variant.label : (names.of(member.type)?.preferredName ?? variant.label)) ??
      "object_value";
    return field(key, member, (at) => mapper.memberType(member.type, member.kind, at), variant);
  });
}
