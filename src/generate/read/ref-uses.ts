// Finds, by syntax alone, where code takes a client from something named `refs`. It reads no `parent`,
// because strip-bodies.ts passes nodes that have none.
import ts from "typescript";
import { unwrap } from "./find-components.js";

export interface RefUse {
  /** The ref's name, as in `refs.store`, `refs["store"]` or `const { store } = refs`. */
  readonly name: ts.Identifier | ts.StringLiteralLike;
  /** The expression for `refs`, or the binding element in `{ refs: { store } }`. */
  readonly refs: ts.Node;
}

function keyOf({ propertyName, name }: ts.BindingElement): RefUse["name"] | undefined {
  const key = propertyName ?? name;
  return ts.isIdentifier(key) || ts.isStringLiteralLike(key) ? key : undefined;
}

function descendants(root: ts.Node, found: ts.Node[] = []): ts.Node[] {
  found.push(root);
  ts.forEachChild(root, (child) => void descendants(child, found));
  return found;
}

/** The names that `refs` goes by in a file: its own, and each `other` of `{ refs: other }`. */
export function namesOfRefs(file: ts.SourceFile): Set<string> {
  const renamed = /\brefs\s*:/.test(file.text) ? descendants(file).filter(ts.isBindingElement) : [];
  return new Set([
    "refs",
    ...renamed.flatMap((each) =>
      keyOf(each)?.text === "refs" && ts.isIdentifier(each.name) ? each.name.text : [],
    ),
  ]);
}

export function refUses(root: ts.Node, names: ReadonlySet<string>): RefUse[] {
  const asRefs = (expression: ts.Expression | undefined): ts.Node | undefined => {
    const node = expression && unwrap(expression);
    if (node && ts.isIdentifier(node)) return names.has(node.text) ? node : undefined;
    return node && ts.isPropertyAccessExpression(node) && node.name.text === "refs" ? node : undefined;
  };
  const use = (refs: ts.Node | undefined, name: ts.Node | undefined): RefUse[] =>
    refs && name && (ts.isIdentifier(name) || ts.isStringLiteralLike(name)) ? [{ name, refs }] : [];
  const destructured = (refs: ts.Node | undefined, pattern: ts.BindingName): RefUse[] =>
    (ts.isObjectBindingPattern(pattern) ? pattern.elements : []).flatMap((each) =>
      each.dotDotDotToken ? [] : use(refs, keyOf(each)),
    );
  return descendants(root).flatMap((node) => {
    if (ts.isPropertyAccessExpression(node)) return use(asRefs(node.expression), node.name);
    if (ts.isElementAccessExpression(node) && ts.isStringLiteralLike(node.argumentExpression))
      return use(asRefs(node.expression), node.argumentExpression);
    if (ts.isVariableDeclaration(node)) return destructured(asRefs(node.initializer), node.name);
    return ts.isBindingElement(node) && keyOf(node)?.text === "refs" ? destructured(node, node.name) : [];
  });
}

/** Whether `refs` is the property of that name of `parameter`, and not something else of the same name. */
export function isRefsOf(
  checker: ts.TypeChecker,
  refs: ts.Node,
  parameter: ts.ParameterDeclaration,
): boolean {
  const declared = (node: ts.Node): ts.Node | undefined =>
    ts.isIdentifier(node) ? checker.getSymbolAtLocation(node)?.valueDeclaration : undefined;
  const isParameter = (node: ts.Expression | undefined): boolean =>
    node !== undefined && declared(unwrap(node)) === parameter;
  if (ts.isPropertyAccessExpression(refs)) return isParameter(refs.expression);
  const source = ts.isBindingElement(refs) ? refs : declared(refs);
  if (source && ts.isVariableDeclaration(source)) {
    const value = source.initializer && unwrap(source.initializer);
    return (
      value !== undefined &&
      ts.isPropertyAccessExpression(value) &&
      value.name.text === "refs" &&
      isParameter(value.expression)
    );
  }
  if (!source || !ts.isBindingElement(source) || keyOf(source)?.text !== "refs") return false;
  const holder = source.parent.parent;
  return holder === parameter || (ts.isVariableDeclaration(holder) && isParameter(holder.initializer));
}
