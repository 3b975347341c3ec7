// Classifies a non-union TypeScript type as one of the kinds that can be sent, or as unsupported.
import ts from "typescript";
import type { Literal, Scalar, Template } from "../../schema/model.js";
import { isUserFile } from "../read/sources.js";
import {
  declarationOf,
  globalName,
  hasSymbolKey,
  isFunction,
  isPublic,
  losesProperties,
  propertyType,
  streamItem,
  unionMembers,
} from "../read/symbols.js";
import { type KnownCodec, namedBy, withoutModifiers } from "./codec-table.js";

export type TypeKind =
  | { readonly kind: "scalar"; readonly scalar: Scalar; readonly template?: Template }
  | { readonly kind: "literal"; readonly value: Literal }
  | { readonly kind: "json"; readonly onlyObjects?: true }
  | { readonly kind: "list" | "set"; readonly element: ts.Type }
  | { readonly kind: "map" | "record"; readonly key: ts.Type; readonly element: ts.Type }
  | { readonly kind: "tuple"; readonly tuple: ts.TupleTypeReference }
  | { readonly kind: "imported"; readonly typeName: string }
  | { readonly kind: "object"; readonly properties: ts.Symbol[]; readonly index?: ts.IndexInfo }
  /** Only `MappingContext.kindOf` gives this kind. */
  | { readonly kind: "codec"; readonly codec: KnownCodec }
  | UnsupportedType;

/** A type that cannot be sent. Without a `remedy`, `what` is the whole message. */
export interface UnsupportedType {
  readonly kind: "unsupported";
  readonly what: string;
  readonly remedy?: string;
  /** The class, interface or alias that a codec would make sendable. */
  readonly needsCodec?: ts.Symbol;
}

export const UNRESOLVED = "cannot be resolved. Fix its import, or install its package and types.";
const { TypeFlags } = ts;

function unsupported(what: string, remedy: string): TypeKind {
  return { kind: "unsupported", what, remedy };
}

const kinds = new WeakMap<ts.Type, TypeKind>();

export function classify(checker: ts.TypeChecker, type: ts.Type): TypeKind {
  const kind = kinds.get(type) ?? classifyUncached(checker, type);
  kinds.set(type, kind);
  return kind;
}

function classifyUncached(checker: ts.TypeChecker, type: ts.Type): TypeKind {
  const scalar = (name: Scalar): TypeKind => ({ kind: "scalar", scalar: name });
  const { flags } = type;
  if (isUnresolved(type)) return { kind: "unsupported", what: `has a type that ${UNRESOLVED}` };
  if (flags & (TypeFlags.Any | TypeFlags.Unknown)) return { kind: "json" };
  if (flags & TypeFlags.NonPrimitive) return { kind: "json", onlyObjects: true };
  if (flags & TypeFlags.Null) return { kind: "literal", value: null };
  if (flags & (TypeFlags.Undefined | TypeFlags.Void)) return { kind: "literal", value: undefined };
  if (type.isStringLiteral() || type.isNumberLiteral()) return { kind: "literal", value: type.value };
  if (flags & TypeFlags.BooleanLiteral)
    return { kind: "literal", value: checker.typeToString(type) === "true" };
  if (flags & TypeFlags.TemplateLiteral)
    return { kind: "scalar", scalar: "string", template: templateOf(type as ts.TemplateLiteralType) };
  if (flags & TypeFlags.StringLike) return scalar("string");
  if (flags & TypeFlags.NumberLike) return scalar("double");
  if (flags & TypeFlags.BigIntLike) return scalar("int64");
  if (flags & TypeFlags.ESSymbolLike) return unsupported("a symbol", "Use a string");
  if (type.isIntersection()) {
    const branded = classifyBranded(checker, type);
    if (branded) return branded;
  } else if (!(flags & TypeFlags.Object)) {
    return unsupported(`of the open type ${checker.typeToString(type)}`, "Give it a concrete type");
  }
  if (isFunction(checker, type)) return unsupported("a function", "Remove it, pass an id instead");
  return classifyBuiltIn(checker, type) ?? classifyObject(checker, type);
}

/** The checker represents an unresolved type as an `any` with a different intrinsic name. */
function isUnresolved(type: ts.Type): boolean {
  return Boolean(type.flags & TypeFlags.Any) && (type as { intrinsicName?: string }).intrinsicName !== "any";
}

/** Finds an unresolved base type. The checker silently ignores such a base, and all of its fields. */
export function unresolvedBase(checker: ts.TypeChecker, type: ts.Type): string | undefined {
  const parts = new Set([type]);
  for (const part of parts) {
    const inner = part.isIntersection() ? part.types : [];
    const isMapped = (part as ts.ObjectType).objectFlags & ts.ObjectFlags.Mapped;
    for (const next of isMapped ? (part.aliasTypeArguments ?? []) : inner) parts.add(next);
    const bases = (part.symbol?.declarations ?? [])
      .flatMap((node) =>
        ts.isInterfaceDeclaration(node) || ts.isClassLike(node) ? (node.heritageClauses ?? []) : [],
      )
      .flatMap((clause) => (clause.token === ts.SyntaxKind.ExtendsKeyword ? clause.types : []));
    for (const node of bases) {
      const base = checker.getTypeAtLocation(node);
      if (isUnresolved(base)) return node.expression.getText();
      parts.add(base);
    }
  }
  return undefined;
}

function templateOf({ texts, types }: ts.TemplateLiteralType): Template {
  const placeholders = types.map(({ flags }) =>
    flags & TypeFlags.Number ? "number" : flags & TypeFlags.BigInt ? "bigint" : "string",
  );
  return texts.flatMap((text, index) => (index === 0 ? [text] : [placeholders[index - 1] as string, text]));
}

/** Classifies `string & { brand }` as a string, and likewise any branded type that is not a plain object. */
function classifyBranded(checker: ts.TypeChecker, type: ts.IntersectionType): TypeKind | undefined {
  const parts = type.types.flatMap((part) => {
    const kind = part.flags & TypeFlags.Object ? classifyBuiltIn(checker, part) : classify(checker, part);
    return kind && kind.kind !== "json" ? [{ kind, part }] : [];
  });
  const kind = parts[0]?.kind;
  if (kind?.kind === "scalar") {
    const width = unionMembers(propertyType(checker, type, "~protobuf") ?? checker.getNeverType()).find(
      (member) => member.isStringLiteral(),
    );
    return width ? { kind: "scalar", scalar: width.value as Scalar } : kind;
  }
  // `Order & { lines: Priced[] }` makes `Line[] & Priced[]`, whose elements have the properties of both.
  const elements = parts.map(({ kind, part }) =>
    "element" in kind ? kind.element : part.getNumberIndexType(),
  );
  const completeIndex = elements.findIndex(
    (sent) => !sent || elements.every((element) => !element || !losesProperties(checker, element, sent)),
  );
  if (!kind || completeIndex >= 0) return parts[completeIndex]?.kind;
  const element = kind.kind === "list" && type.getNumberIndexType();
  if (element) return { kind: "list", element };
  return unsupported(
    `an intersection of collections (${checker.typeToString(type)})`,
    "Make it one collection of an intersection",
  );
}

function classifyBuiltIn(checker: ts.TypeChecker, type: ts.Type): TypeKind | undefined {
  if (checker.isTupleType(type)) return { kind: "tuple", tuple: type as ts.TupleTypeReference };
  if (!type.symbol) return undefined;
  const objectFlags = (type as ts.ObjectType).objectFlags;
  const typeArguments =
    objectFlags & ts.ObjectFlags.Reference ? checker.getTypeArguments(type as ts.TypeReference) : [];
  const [first, second] = typeArguments as [ts.Type, ts.Type];
  if (checker.isArrayType(type)) return { kind: "list", element: first };
  const name = globalName(checker, type);
  if (name === "Date") return { kind: "scalar", scalar: "date" };
  if (name === "Uint8Array") return { kind: "scalar", scalar: "bytes" };
  if (name === "Buffer") return { kind: "scalar", scalar: "buffer" };
  if (name === "Set" || name === "ReadonlySet") return { kind: "set", element: first };
  if (name === "Map" || name === "ReadonlyMap") return { kind: "map", key: first, element: second };
  // `interface List extends Array<T> {}` is the old way to write a recursive type.
  const [base, ...others] = type.isClassOrInterface() && !type.isClass() ? checker.getBaseTypes(type) : [];
  const addsNothing =
    base && others.length === 0 && base.getProperties().length === type.getProperties().length;
  return addsNothing ? classifyBuiltIn(checker, base) : undefined;
}

function classifyObject(checker: ts.TypeChecker, type: ts.Type): TypeKind {
  const typeName = propertyType(checker, type, "$typeName");
  if (typeName?.isStringLiteral()) return { kind: "imported", typeName: typeName.value };
  const nonData = classifyNonData(checker, type);
  if (nonData) return nonData;
  // A brand exists only for the checker.
  const properties = checker
    .getPropertiesOfType(type)
    .filter(
      (property) =>
        !hasSymbolKey(property) && !(type.isIntersection() && /^__\w*brand\w*$/i.test(property.name)),
    );
  const indexes = checker
    .getIndexInfosOfType(type)
    .filter(({ keyType }) => !(keyType.flags & TypeFlags.ESSymbolLike));
  const index = indexes.find(({ keyType }) => keyType.flags & TypeFlags.String) ?? indexes[0];
  if (index && indexes.some((other) => losesProperties(checker, other.type, index.type)))
    return unsupported("an object with index signatures of different types", "Give them all one type");
  if (properties.length > 0) return { kind: "object", properties, index };
  if (index) return { kind: "record", key: index.keyType, element: index.type };
  // `{}` accepts any object, while an empty interface is a message that has no fields yet.
  return checker.typeToString(type) === "{}"
    ? { kind: "json", onlyObjects: true }
    : { kind: "object", properties };
}

/** Classifies an object that is not plain data as unsupported. Returns undefined for plain data. */
function classifyNonData(checker: ts.TypeChecker, type: ts.Type): TypeKind | undefined {
  // Printing a type is slow, so print it only when it is needed.
  const name = (): string => checker.typeToString(type);
  if (streamItem(checker, type)) {
    return unsupported(
      `a stream (${name()})`,
      "Make it a whole parameter or return value of type AsyncIterable",
    );
  }
  const base = unresolvedBase(checker, type);
  if (base) return { kind: "unsupported", what: `has a type that extends ${base}, which ${UNRESOLVED}` };
  const global = globalName(checker, type);
  if (global === "Promise") return unsupported("a promise", "Await it and send its value");
  if (global === "AbortSignal") {
    return unsupported("an AbortSignal", "Let callers use withContext({ signal }) and read context().signal");
  }
  if (
    propertyType(checker, type, "stack") &&
    propertyType(checker, type, "message") &&
    /Error$/.test(name())
  ) {
    return unsupported(`an error (${name()})`, "Throw it, send its fields as a plain object");
  }
  const behaviour = behaviourOf(checker, type);
  if (!behaviour) return undefined;
  const has = isPublic(behaviour) ? `methods such as ${behaviour.name}` : "private state";
  const instead = /Array$|^ArrayBuffer|DataView/.test(type.symbol?.name ?? "")
    ? "a Uint8Array or an array"
    : "its data as a plain object or a string";
  const what = `an instance of ${name()}, with ${has}`;
  if (propertyType(checker, type, "$assertPopulated"))
    return unsupported("a Mongoose document", "Call lean() on the query or toObject() on the document");
  return { kind: "unsupported", what, remedy: `Send ${instead}`, needsCodec: codecTargetOf(type) };
}

/** The class, interface or alias whose codec would send `type`. */
function codecTargetOf(type: ts.Type): ts.Symbol | undefined {
  const inner = withoutModifiers(type);
  if (inner) return codecTargetOf(inner);
  // A codec for `Pick` or `Omit` itself would make no sense.
  const isMapped = (type as ts.ObjectType).objectFlags & ts.ObjectFlags.Mapped;
  return isMapped ? undefined : namedBy(type);
}

/** A member that makes `type` an instance, and not plain data. */
function behaviourOf(checker: ts.TypeChecker, type: ts.Type): ts.Symbol | undefined {
  const properties = checker.getPropertiesOfType(type);
  const flags = ts.SymbolFlags.Method | (isClass(type) ? ts.SymbolFlags.Accessor : 0);
  const member =
    isClass(type) || globalName(checker, type)
      ? properties.find((property) => property.flags & flags || !isPublic(property))
      : undefined;
  if (member || !(namedBy(type) || withoutModifiers(type))) return member;
  // A package may declare its class as an interface. A function among the user's own fields is refused by
  // itself, because the user can remove it.
  return properties.find((property) => {
    const node = declarationOf(property);
    const isBehaviour =
      node &&
      (ts.isMethodSignature(node) || ts.isMethodDeclaration(node) || !isUserFile(node.getSourceFile()));
    return isBehaviour && !hasSymbolKey(property) && isFunction(checker, checker.getTypeOfSymbol(property));
  });
}

function isClass(type: ts.Type): boolean {
  return type.isIntersection()
    ? type.types.some(isClass)
    : Boolean(type.symbol?.flags & ts.SymbolFlags.Class);
}

/** Whether a union is the usual recursive definition of JSON. */
export function isJsonUnion(checker: ts.TypeChecker, members: readonly ts.Type[]): boolean {
  const primitives = [TypeFlags.String, TypeFlags.Number, TypeFlags.BooleanLiteral, TypeFlags.Null];
  if (!primitives.every((flag) => members.some(({ flags }) => flags & flag))) return false;
  const defined = (types: readonly ts.Type[]): ts.Type[] =>
    types.filter(({ flags }) => !(flags & TypeFlags.Undefined));
  const all = defined(members);
  const containers = all
    .filter(({ flags }) => !primitives.some((flag) => flags & flag))
    .map((type) => classify(checker, type));
  const isRecursive = (container: TypeKind): boolean => {
    const held =
      container.kind === "list" || container.kind === "record"
        ? defined(unionMembers(container.element))
        : [];
    return held.length === all.length && held.every((type) => all.includes(type));
  };
  return new Set(containers.map(({ kind }) => kind)).size === 2 && containers.every(isRecursive);
}
