// Finds the codec, if any, through which a type is sent.
import ts from "typescript";
import { URL_CODEC } from "../../schema/converter.js";
import type { DraftCodec, TypeName } from "../draft.js";
import { declarationOf, globalName, hasSymbolKey, unionMembers } from "../read/symbols.js";

export interface KnownCodec extends DraftCodec {
  /** The type that the codec takes. It is undefined for the built-in codec. */
  readonly value?: ts.Type;
  /** What `encode` returns. */
  readonly wire: ts.Type;
  /** The name that `wire` takes if it has none. */
  readonly name: TypeName;
  /** The declaration of a user's codec. */
  readonly node?: ts.Node;
}

function typeArgumentsOf(checker: ts.TypeChecker, type: ts.Type): readonly ts.Type[] {
  const count = (type as ts.TypeReference).target?.typeParameters?.length;
  if (!count) return type.aliasTypeArguments ?? [];
  return checker.getTypeArguments(type as ts.TypeReference).slice(0, count);
}

/** The class, interface or alias of which `type` is a use. */
export function namedBy(type: ts.Type): ts.Symbol | undefined {
  const isNamed = type.symbol?.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface);
  return isNamed ? type.symbol : type.aliasSymbol;
}

/** The `T` of `Readonly<T>` or of a branded `T`. */
export function withoutModifiers(type: ts.Type): ts.Type | undefined {
  if (type.aliasSymbol?.name === "Readonly") return type.aliasTypeArguments?.[0];
  if (!type.isIntersection()) return undefined;
  const isBrand = (property: ts.Symbol): boolean =>
    hasSymbolKey(property) || /^[_~$]+\w*brand/i.test(property.name);
  const parts = type.types.filter((part) => !part.getProperties().every(isBrand));
  return parts.length === 1 ? parts[0] : undefined;
}

export class CodecTable {
  readonly declared: KnownCodec[] = [];
  private readonly url: KnownCodec;

  constructor(private readonly checker: ts.TypeChecker) {
    const name = { preferredName: "URL", origin: "URL" };
    this.url = { id: URL_CODEC, type: "URL", name, wire: checker.getStringType() };
  }

  /** The codec of a type that is not a union. */
  find(type: ts.Type): KnownCodec | undefined {
    const exact = this.declared.find(({ value }) => value && unionMembers(value).includes(type));
    const found = exact ?? this.declared.find(({ value }) => value && this.covers(value, type));
    if (found) return found;
    if (this.isUrl(type)) return this.url;
    const inner = withoutModifiers(type);
    return inner && this.find(inner);
  }

  /** The codec that sends every one of `types`, such as Luxon's `DateTime<true>` and `DateTime<false>`. */
  findCommon(types: readonly ts.Type[]): KnownCodec | undefined {
    const codec = types[0] && this.find(types[0]);
    return codec && types.every((type) => this.find(type) === codec) ? codec : undefined;
  }

  /**
   * Whether a codec for `value` sends `type`. A subclass does not count, because `decode` would not make
   * an instance of it.
   */
  covers(value: ts.Type, type: ts.Type): boolean {
    const { checker } = this;
    const symbol = namedBy(type);
    return unionMembers(value).some((member) => {
      if (member === type) return true;
      if (!symbol || namedBy(member) !== symbol) return false;
      const given = typeArgumentsOf(checker, type);
      const accepted = typeArgumentsOf(checker, member);
      const fits = (argument: ts.Type, index: number): boolean =>
        checker.isTypeAssignableTo(given[index] as ts.Type, argument);
      return accepted.length > 0 && accepted.length === given.length && accepted.every(fits);
    });
  }

  /** The global URL and the one from "node:url" are two types, but one class. */
  private isUrl(type: ts.Type): boolean {
    if (type.symbol?.name !== "URL") return false;
    const file = declarationOf(type.symbol)?.getSourceFile().fileName ?? "";
    return globalName(this.checker, type) === "URL" || file.includes("/@types/node/");
  }
}
