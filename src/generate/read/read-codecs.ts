// Finds the codecs that the entry's modules export, and reports those that cannot work.
import path from "node:path";
import ts from "typescript";
import { URL_CODEC } from "../../schema/converter.js";
import { pascalCase } from "../../schema/names.js";
import { Namespace } from "../lock/numbering.js";
import { classify, UNRESOLVED } from "../types/classify.js";
import { type KnownCodec, namedBy } from "../types/codec-table.js";
import type { MappingContext } from "../types/mapping-context.js";
import { type ExportedValue, exportedValues, initializerOf, propertyIn, unwrap } from "./find-components.js";
import { locationOf, type Sources } from "./sources.js";
import { propertyType, unionMembers } from "./symbols.js";

const NOTHING = ts.TypeFlags.Null | ts.TypeFlags.Undefined | ts.TypeFlags.Void;

interface CodecTypes {
  readonly value: ts.Type;
  readonly wire: ts.Type;
}

/** Fills `context.codecs`, and returns the problems. */
export function readCodecs(sources: Sources, context: MappingContext, root: string): string[] {
  const reader = new CodecReader(sources, context, root);
  const { checker, reachableFiles, typeOnlyFiles } = sources;
  // A class and its codec often share a module, which a linter may make others import with `import type`.
  const files = [...reachableFiles, ...typeOnlyFiles.filter(mentionsCodec)];
  for (const exported of exportedValues(checker, files).values()) reader.readExport(exported);
  for (const file of files.filter(mentionsCodec)) reader.reportUnexported(file);
  reader.reportCycles();
  return reader.problems;
}

/** Saves the checker from typing the values of a file that cannot make a codec. */
function mentionsCodec(file: ts.SourceFile): boolean {
  return /codec/i.test(file.text);
}

class CodecReader {
  readonly problems: string[] = [];
  private readonly ids = new Namespace();
  /** The expressions that make the exported codecs. */
  private readonly exported = new Set<ts.Node | undefined>();
  private readonly checker: ts.TypeChecker;

  constructor(
    private readonly sources: Sources,
    private readonly context: MappingContext,
    private readonly root: string,
  ) {
    this.checker = sources.checker;
    this.ids.take(URL_CODEC);
  }

  readExport({ symbol, node, file, exportName }: ExportedValue): void {
    const types = this.typesOf(this.checker.getTypeOfSymbol(symbol), initializerOf(node));
    if (!types) return;
    this.exported.add(initializerOf(node));
    const source = `${exportName} in ${path.relative(this.root, file).replaceAll(path.sep, "/")}`;
    // A package's codec is reported where the user exports it.
    const module = this.sources.program.getSourceFile(file) as ts.SourceFile;
    const at = node.getSourceFile() === module ? node : (this.exportIn(module, exportName) ?? module);
    this.add(types, at, exportName, { source, exported: this.sources.locate(symbol, file, exportName) });
  }

  /** A call in a function is left alone, because the function may make a codec that is exported. */
  reportUnexported(node: ts.Node): void {
    if (this.exported.has(node) || ts.isFunctionLike(node) || ts.isClassLike(node)) return;
    const types = ts.isCallExpression(node) && this.typesOf(this.checker.getTypeAtLocation(node), node);
    if (!types) return void ts.forEachChild(node, (child) => this.reportUnexported(child));
    const remedy = ts.isVariableDeclaration(node.parent)
      ? 'Write "export" before it.'
      : "Give it an export of its own: export const name = codec(…).";
    this.refuse(
      node,
      `the codec for ${this.nameOf(types.value)} is not exported, so it cannot be used. ${remedy}`,
    );
    // Otherwise each use of the type would be refused too.
    if (!this.context.codecs.findCommon(unionMembers(types.value))) this.add(types, node, "codec", {});
  }

  /** Refuses and removes each codec whose output leads straight back to its own input. */
  reportCycles(): void {
    const { codecs } = this.context;
    const cyclic = codecs.declared.filter((start) => {
      const chain = new Set([start]);
      for (const { wire } of chain) {
        const next = codecs.findCommon(unionMembers(wire));
        if (next === start) return true;
        if (next) chain.add(next);
      }
      return false;
    });
    for (const codec of cyclic) {
      this.refuse(
        codec.node as ts.Node,
        `the codec for ${codec.type} would never finish, because encode returns ${this.nameOf(codec.wire)}. Return plain data, such as a string.`,
      );
      codecs.declared.splice(codecs.declared.indexOf(codec), 1, {
        ...codec,
        wire: this.checker.getStringType(),
      });
    }
  }

  private add(
    { value, wire }: CodecTypes,
    node: ts.Node,
    exportName: string,
    reference: Pick<KnownCodec, "source" | "exported">,
  ): void {
    const { codecs, names } = this.context;
    const type = this.nameOf(value);
    const problem = this.valueProblem(value);
    if (problem) return void this.refuse(node, problem);
    const sharesType = ({ value: other }: KnownCodec): boolean =>
      unionMembers(value).some((own) =>
        unionMembers(other as ts.Type).some((each) => codecs.covers(own, each) && codecs.covers(each, own)),
      );
    const other = codecs.declared.find(sharesType)?.node;
    if (other) {
      // The module of a type that is borrowed from another app may have that app's codec.
      const isTypeOnly = (at: ts.Node): boolean => this.sources.typeOnlyFiles.includes(at.getSourceFile());
      if (isTypeOnly(node) === isTypeOnly(other))
        this.refuse(
          node,
          `${type} has two codecs. The other is at ${locationOf(other)()}. Remove one of them.`,
        );
      return;
    }
    if (unionMembers(wire).every(({ flags }) => flags & NOTHING))
      this.refuse(node, `encode of the codec for ${type} returns nothing. Return the data to send.`);
    const symbol = namedBy(value);
    const fallback = value.flags & ts.TypeFlags.BigInt ? type : exportName;
    const name = names.of(value) ??
      (symbol && names.named(symbol, [])) ?? { preferredName: pascalCase(fallback), origin: fallback };
    codecs.declared.push({
      ...reference,
      id: this.ids.claim([name.preferredName]),
      type,
      name,
      value,
      wire,
      node,
    });
  }

  private valueProblem(value: ts.Type): string | undefined {
    if (value.flags & (ts.TypeFlags.Any | ts.TypeFlags.Unknown | ts.TypeFlags.Never))
      return `the type that this codec is for ${UNRESOLVED} For a type with no class, write codec<T, Wire>({ is, encode, decode }).`;
    const isPrimitive = (type: ts.Type): boolean =>
      type.isIntersection()
        ? type.types.some(isPrimitive)
        : !(type.flags & (ts.TypeFlags.Object | ts.TypeFlags.BigInt)) ||
          classify(this.checker, type).kind === "json";
    return unionMembers(value).some(isPrimitive)
      ? `a codec cannot be for ${this.checker.typeToString(value)}. Give it a class, an object type or bigint.`
      : undefined;
  }

  /** The type arguments of a codec, or undefined if `type` is not one. `call` is what made it. */
  private typesOf(type: ts.Type, call: ts.Expression | undefined): CodecTypes | undefined {
    const { checker } = this;
    const marker = propertyType(checker, type, "~codec");
    const types = marker && propertyType(checker, marker, "types");
    if (!types) return undefined;
    const [value, wire] = ["value", "wire"].map((key) =>
      propertyType(checker, checker.getNonNullableType(types), key),
    ) as [ts.Type, ts.Type];
    // Inference fails if the call has a type error, or has `decode` before `encode`. The code still runs.
    const args = call && ts.isCallExpression(call) && !call.typeArguments ? call.arguments : [];
    return {
      value: this.instanceOf(args.length === 2 ? args[0] : undefined, value),
      wire: wire.flags & ts.TypeFlags.Unknown ? (this.returnedByEncode(args.at(-1)) ?? wire) : wire,
    };
  }

  /** A class's `prototype` has the widest type arguments, which the result of its constructor may not. */
  private instanceOf(classArgument: ts.Expression | undefined, inferred: ts.Type): ts.Type {
    const { checker } = this;
    const prototype =
      classArgument && propertyType(checker, checker.getTypeAtLocation(classArgument), "prototype");
    const symbol = prototype && namedBy(prototype);
    return symbol && (inferred.flags & ts.TypeFlags.Unknown || symbol === namedBy(inferred))
      ? prototype
      : inferred;
  }

  private returnedByEncode(conversions: ts.Expression | undefined): ts.Type | undefined {
    const literal = conversions && unwrap(conversions);
    const encode = literal && ts.isObjectLiteralExpression(literal) && propertyIn(literal, "encode");
    return encode
      ? this.checker.getTypeAtLocation(encode).getCallSignatures()[0]?.getReturnType()
      : undefined;
  }

  private exportIn(module: ts.SourceFile, name: string): ts.Node | undefined {
    const exports = this.checker.getSymbolAtLocation(module)?.exports;
    return exports?.get(ts.escapeLeadingUnderscores(name))?.declarations?.[0];
  }

  private nameOf(type: ts.Type): string {
    return this.checker.typeToString(type).replace(/<(any|unknown)(, (any|unknown))*>$/, "");
  }

  private refuse(node: ts.Node, problem: string): void {
    this.problems.push(`${locationOf(node)()}: ${problem}`);
  }
}
