// Finds the name that the user gave a type. An anonymous type is named after where it is used.
import path from "node:path";
import ts from "typescript";
import { pascalCase } from "../../schema/names.js";
import type { TypeName } from "../draft.js";
import { declarationOf, protoNameOf, resolveAlias, unionMembers } from "../read/symbols.js";

export interface DeclaredName extends TypeName {
  readonly symbol: ts.Symbol;
}

const PRIMITIVES =
  ts.TypeFlags.String |
  ts.TypeFlags.Number |
  ts.TypeFlags.Boolean |
  ts.TypeFlags.BigInt |
  ts.TypeFlags.Unknown;
const NAMED = ts.SymbolFlags.Interface | ts.SymbolFlags.Class | ts.SymbolFlags.Enum;
const MAX_NESTING = 3;

export class TypeNames {
  /** Aliases that the checker does not record on the type, such as `type User = z.infer<typeof user>`. */
  private readonly aliases = new Map<ts.Type, ts.Symbol>();
  private readonly scanned = new Set<ts.Node>();

  constructor(
    private readonly checker: ts.TypeChecker,
    private readonly root: string,
  ) {}

  /** Records the aliases that a declaration's type annotation mentions. */
  scan(declaration: ts.Node | undefined): void {
    if (!declaration || this.scanned.has(declaration)) return;
    this.scanned.add(declaration);
    for (const [symbol, type] of this.mentionedBy(declaration)) {
      // The checker shares one object among all unions of the same members, so `ofUnion` names unions
      // instead.
      if (!this.aliases.has(type) && !type.isUnion() && symbol.flags & ts.SymbolFlags.TypeAlias)
        this.aliases.set(type, symbol);
      this.scan(declarationOf(symbol));
    }
  }

  of(type: ts.Type, nesting = 0): DeclaredName | undefined {
    const own = type.symbol?.flags & NAMED ? type.symbol : undefined;
    const isReference =
      type.flags & ts.TypeFlags.Object && (type as ts.ObjectType).objectFlags & ts.ObjectFlags.Reference;
    const count = (isReference && (type as ts.TypeReference).target.typeParameters?.length) || 0;
    const ownArguments =
      own && count ? this.checker.getTypeArguments(type as ts.TypeReference).slice(0, count) : [];
    const candidates: [ts.Symbol | undefined, readonly ts.Type[]][] = [
      [count === 0 ? own : undefined, []],
      [type.aliasTypeArguments ? undefined : type.aliasSymbol, []],
      [this.aliases.get(type), []],
      [type.aliasSymbol, type.aliasTypeArguments ?? []],
      [own, ownArguments],
    ];
    for (const [symbol, typeArguments] of candidates) {
      const parts = symbol
        ? typeArguments.map((argument) => this.ofArgument(argument, nesting))
        : [undefined];
      if (symbol && parts.every((part) => part !== undefined)) return this.named(symbol, parts);
    }
    return undefined;
  }

  /** The name of a union, ignoring any `undefined` or `null` that its use in `declaration` adds. */
  ofUnion(type: ts.Type, members: readonly ts.Type[], declaration: ts.Node): DeclaredName | undefined {
    // `origin` is the union as it was written, before the checker flattened it.
    const written = (type as { origin?: ts.Type }).origin;
    const enumType =
      members[0] && members[0].flags & ts.TypeFlags.EnumLiteral
        ? [this.checker.getBaseTypeOfLiteralType(members[0])]
        : [];
    const isSame = (candidate: ts.Type): boolean => {
      const own = unionMembers(candidate);
      return own.length === members.length && own.every((member) => members.includes(member));
    };
    for (const candidate of [...(written ? unionMembers(written) : []), ...enumType, type]) {
      const name = isSame(candidate) && this.of(candidate);
      if (name) return name;
    }
    const [alias] = this.mentionedBy(declaration).find(([, mentioned]) => isSame(mentioned)) ?? [];
    return alias && this.named(alias, []);
  }

  /**
   * The aliases and enums in a declaration's type annotation, or in the return type of its function
   * initializer.
   */
  private mentionedBy(declaration: ts.Node): [ts.Symbol, ts.Type][] {
    const { type, initializer } = declaration as { type?: ts.Node; initializer?: ts.Node };
    const annotation = type ?? (initializer && ts.isFunctionLike(initializer) ? initializer.type : undefined);
    const found: [ts.Symbol, ts.Type][] = [];
    const visit = (node: ts.Node): void => {
      if (!ts.isTypeReferenceNode(node) || node.typeArguments) return void ts.forEachChild(node, visit);
      const mentioned = this.checker.getSymbolAtLocation(node.typeName);
      const symbol = mentioned && resolveAlias(this.checker, mentioned);
      if (symbol && symbol.flags & (ts.SymbolFlags.TypeAlias | ts.SymbolFlags.Enum))
        found.push([symbol, this.checker.getTypeFromTypeNode(node)]);
    };
    if (annotation) visit(annotation);
    return found;
  }

  private ofArgument(type: ts.Type, nesting: number): TypeName | undefined {
    if (!(type.flags & PRIMITIVES)) return nesting < MAX_NESTING ? this.of(type, nesting + 1) : undefined;
    const name = this.checker.typeToString(type);
    return { preferredName: pascalCase(name), origin: name };
  }

  /** The name of `symbol`, with type arguments that are named `parts`. */
  named(symbol: ts.Symbol, parts: readonly TypeName[]): DeclaredName {
    const declaration = declarationOf(symbol);
    const declared = declaration && ts.getNameOfDeclaration(declaration)?.getText();
    const name = protoNameOf(symbol) ?? declared ?? symbol.name;
    const file = declaration?.getSourceFile().fileName ?? "";
    const inPackage = /.*\/node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(file)?.[1];
    const source = inPackage ?? path.relative(this.root, file).replaceAll(path.sep, "/");
    return {
      symbol,
      preferredName: pascalCase(name) + parts.map((part) => part.preferredName).join(""),
      origin: `${source}#${name}${parts.length > 0 ? `<${parts.map((part) => part.origin).join(", ")}>` : ""}`,
    };
  }
}
