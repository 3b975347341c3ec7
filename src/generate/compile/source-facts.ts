// What must be known of a source file before it can be compiled.
import ts from "typescript";

export interface SourceFacts {
  readonly hasEsmSyntax: boolean;
  readonly hasTopLevelAwait: boolean;
  readonly hasDecorator: boolean;
  /** Whether it exports a name that it imports, which may be only a type. */
  readonly reExports: boolean;
  /** Whether it assigns to CommonJS's `module.exports` or `exports`. */
  readonly assignsExports: boolean;
  /** The `type` attribute of each import that has one, by its specifier. */
  readonly importTypes: ReadonlyMap<string, string>;
}

const EXPORTS = /^(module\.exports|exports\.)/;

function isAwait(node: ts.Node): boolean {
  if (ts.isVariableDeclarationList(node))
    return (node.flags & ts.NodeFlags.BlockScoped) === ts.NodeFlags.AwaitUsing;
  return ts.isAwaitExpression(node) || (ts.isForOfStatement(node) && node.awaitModifier !== undefined);
}

function reExports(file: ts.SourceFile): boolean {
  const imported = new Set<string>();
  for (const { importClause } of file.statements.filter(ts.isImportDeclaration)) {
    if (!importClause || importClause.phaseModifier === ts.SyntaxKind.TypeKeyword) continue;
    const { name, namedBindings } = importClause;
    if (name) imported.add(name.text);
    if (namedBindings && ts.isNamedImports(namedBindings))
      for (const each of namedBindings.elements) if (!each.isTypeOnly) imported.add(each.name.text);
  }
  return file.statements.some((statement) => {
    if (ts.isImportEqualsDeclaration(statement))
      return !ts.isExternalModuleReference(statement.moduleReference);
    if (ts.isExportAssignment(statement)) return imported.has(statement.expression.getText(file));
    if (!ts.isExportDeclaration(statement) || statement.isTypeOnly) return false;
    const { exportClause, moduleSpecifier } = statement;
    if (!exportClause || !ts.isNamedExports(exportClause)) return false;
    return exportClause.elements.some(
      ({ isTypeOnly, name, propertyName = name }) =>
        !isTypeOnly && (moduleSpecifier !== undefined || imported.has(propertyName.text)),
    );
  });
}

export function factsOf(file: ts.SourceFile): SourceFacts {
  const found = { hasTopLevelAwait: false, hasDecorator: false, assignsExports: false };
  const importTypes = new Map<string, string>();
  const addType = (specifier: ts.Node | undefined, attributes: ts.Node | undefined): void => {
    const type = attributes && /\btype["']?\s*:\s*["'](\w+)/.exec(attributes.getText(file))?.[1];
    if (type && specifier && ts.isStringLiteralLike(specifier)) importTypes.set(specifier.text, type);
  };
  const visit = (node: ts.Node, isTopLevel: boolean): void => {
    if (isTopLevel && isAwait(node)) found.hasTopLevelAwait = true;
    else if (ts.isDecorator(node)) found.hasDecorator = true;
    else if (ts.isImportDeclaration(node) || ts.isExportDeclaration(node))
      addType(node.moduleSpecifier, node.attributes);
    else if (ts.isCallExpression(node) && node.expression.kind === ts.SyntaxKind.ImportKeyword)
      addType(node.arguments[0], node.arguments[1]);
    else if (ts.isBinaryExpression(node) && node.operatorToken.kind === ts.SyntaxKind.EqualsToken)
      found.assignsExports ||= isTopLevel && EXPORTS.test(node.left.getText(file));
    else if (ts.isExportAssignment(node) && node.isExportEquals) found.assignsExports = true;
    ts.forEachChild(node, (child) => visit(child, isTopLevel && !ts.isFunctionLike(node)));
  };
  visit(file, true);
  const hasEsmSyntax = file.statements.some((statement) => {
    if (ts.isExportAssignment(statement)) return !statement.isExportEquals;
    if (ts.isImportDeclaration(statement) || ts.isExportDeclaration(statement)) return true;
    const modifiers = ts.canHaveModifiers(statement) ? ts.getModifiers(statement) : undefined;
    return modifiers?.some(({ kind }) => kind === ts.SyntaxKind.ExportKeyword);
  });
  return { ...found, hasEsmSyntax, reExports: reExports(file), importTypes };
}
