// Finds the components that the entry's modules export.
import ts from "typescript";
import { UserError } from "../../component/user-error.js";
import { startOrder } from "../../runtime/call-graph.js";
import { isGenerated, locationOf, type Sources } from "./sources.js";
import { declarationOf, resolveAlias } from "./symbols.js";

export interface FoundComponent {
  readonly symbol: ts.Symbol;
  readonly node: ts.Node;
  /** The object that is passed to `component()`, if it is written inline. */
  readonly literal: ts.ObjectLiteralExpression | undefined;
  readonly type: ts.Type;
  readonly file: string;
  readonly exportName: string;
}

export function initializerOf(node: ts.Node | undefined): ts.Expression | undefined {
  let value: ts.Expression | undefined;
  if (node && ts.isVariableDeclaration(node)) value = node.initializer;
  else if (node && ts.isExportAssignment(node)) value = node.expression;
  return value && unwrap(value);
}

export function unwrap(value: ts.Expression): ts.Expression {
  const wrapped =
    ts.isParenthesizedExpression(value) || ts.isAsExpression(value) || ts.isSatisfiesExpression(value);
  return wrapped ? unwrap(value.expression) : value;
}

export function propertyIn(
  literal: ts.ObjectLiteralExpression | undefined,
  name: string,
): ts.ObjectLiteralElementLike | undefined {
  return literal?.properties.find(
    (property) => property.name && ts.isIdentifier(property.name) && property.name.text === name,
  );
}

/** Follows imports and `const A = B` to the variable that holds the call. */
function definingSymbol(checker: ts.TypeChecker, start: ts.Symbol): ts.Symbol {
  const chain = new Set([resolveAlias(checker, start)]);
  for (const symbol of chain) {
    const value = initializerOf(declarationOf(symbol));
    const isName = value && (ts.isIdentifier(value) || ts.isPropertyAccessExpression(value));
    const named = isName && checker.getSymbolAtLocation(value);
    const next = named && resolveAlias(checker, named);
    const declaration = next ? declarationOf(next) : undefined;
    if (next && declaration && (ts.isVariableDeclaration(declaration) || ts.isExportAssignment(declaration)))
      chain.add(next);
  }
  return [...chain].at(-1) as ts.Symbol;
}

/** The variable that a property of an object literal is set to. */
export function variableIn(
  checker: ts.TypeChecker,
  property: ts.ObjectLiteralElementLike,
): ts.Symbol | undefined {
  const symbol = ts.isPropertyAssignment(property)
    ? checker.getSymbolAtLocation(unwrap(property.initializer))
    : checker.getShorthandAssignmentValueSymbol(property);
  return symbol && definingSymbol(checker, symbol);
}

export type ExportedValue = Omit<FoundComponent, "type">;

/** The variables that `files` export. A variable that is exported several times is listed once. */
export function exportedValues(
  checker: ts.TypeChecker,
  files: readonly ts.SourceFile[],
): Map<ts.Symbol, ExportedValue> {
  const candidates = new Map<ts.Symbol, ExportedValue>();
  for (const file of files) {
    const module = checker.getSymbolAtLocation(file);
    for (const exported of module ? checker.getExportsOfModule(module) : []) {
      const symbol = definingSymbol(checker, exported);
      const node = declarationOf(symbol);
      const typeOnly = exported.declarations?.some(ts.isTypeOnlyImportOrExportDeclaration);
      if (
        !node ||
        typeOnly ||
        isGenerated(node.getSourceFile().fileName) ||
        !(symbol.flags & (ts.SymbolFlags.Variable | ts.SymbolFlags.Property))
      )
        continue;
      if (
        candidates.has(symbol) &&
        (node.getSourceFile() !== file || candidates.get(symbol)?.file === file.fileName)
      )
        continue;
      const value = initializerOf(node);
      const [argument] = value && ts.isCallExpression(value) ? value.arguments : [];
      const literal =
        argument && ts.isObjectLiteralExpression(argument) && propertyIn(argument, "create")
          ? argument
          : undefined;
      candidates.set(symbol, { symbol, node, literal, file: file.fileName, exportName: exported.name });
    }
  }
  return candidates;
}

export function findComponents({ checker, reachableFiles }: Sources): FoundComponent[] {
  const candidates = exportedValues(checker, reachableFiles);
  // Check for cycles before asking for any type, because the checker types components in a cycle as
  // `any`.
  return inDependencyOrder(checker, candidates).flatMap((found) => {
    // The call's own type has the name even when the variable is annotated.
    const value = initializerOf(found.node);
    const type =
      value && found.literal ? checker.getTypeAtLocation(value) : checker.getTypeOfSymbol(found.symbol);
    if (type.flags & ts.TypeFlags.Any && found.literal && propertyIn(found.literal, "name")) {
      const callee = (value as ts.CallExpression).expression.getText();
      if (/\bcomponent$/.test(callee)) {
        throw new UserError(
          `${locationOf(found.node)()}: the type of ${callee}() cannot be resolved. Import it from "weaver-ts", and install that package in this project.`,
        );
      }
    }
    const isComponent =
      type.getProperty("~types") && type.getProperty("name") && !type.getProperty("~external");
    return isComponent ? [{ ...found, type }] : [];
  });
}

/**
 * Puts each component after its refs, so that the checker never recurses down a long chain. Refuses a
 * cycle.
 */
function inDependencyOrder(
  checker: ts.TypeChecker,
  candidates: Map<ts.Symbol, ExportedValue>,
): ExportedValue[] {
  const nameOf = (symbol: ts.Symbol | undefined): string[] => {
    const name = symbol && propertyIn(candidates.get(symbol)?.literal, "name");
    return name && ts.isPropertyAssignment(name) && ts.isStringLiteralLike(name.initializer)
      ? [name.initializer.text]
      : [];
  };
  const graph = new Map<string, string[]>();
  const locations = new Map<string, ts.Node>();
  for (const { symbol, literal } of candidates.values()) {
    const refs = propertyIn(literal, "refs");
    const [name] = nameOf(symbol);
    if (!name || !refs || !ts.isPropertyAssignment(refs) || !ts.isObjectLiteralExpression(refs.initializer))
      continue;
    locations.set(name, refs);
    graph.set(
      name,
      refs.initializer.properties.flatMap((ref) => nameOf(variableIn(checker, ref))),
    );
  }
  const order = startOrder(
    graph,
    graph.keys(),
    (name) => `${locationOf(locations.get(name) as ts.Node)()}: `,
  );
  const ranks = new Map(order.map((name, rank) => [name, rank]));
  const rankOf = ({ symbol }: ExportedValue): number => ranks.get(nameOf(symbol)[0] ?? "") ?? order.length;
  return [...candidates.values()].sort((a, b) => rankOf(a) - rankOf(b));
}
