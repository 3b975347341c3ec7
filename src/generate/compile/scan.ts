// Finds, in a module's JavaScript, all that depends on where the module is or on its format.
import ts from "typescript";
import type { Import, ModuleFormat, PathUse, Span } from "./compiled-app.js";
import { findPathUses } from "./path-uses.js";

const COMMONJS_VARIABLES = new Set(["require", "module", "__dirname", "__filename"]);
/** A string that may be a path or a glob. */
const PATH_LIKE = /^[^\s:"'<>|]{1,200}$/;
const CODE_GLOB = /\*.*[.{,(|][cm]?[jt]sx?\b/;
/** Node resolves such a path by itself, to a module of its own for each query. */
const HAS_QUERY = /^\..*\.[cm]?[jt]s[?#]/;

export interface Scan {
  readonly imports: Import[];
  readonly pathUses: PathUse[];
  readonly hasImportMeta: boolean;
  /** The `import` keyword of each `import()`. */
  readonly dynamicImports: Span[];
  readonly missingVariables: string[];
  readonly usesLocation: boolean;
  readonly isStrict: boolean;
  /** The folder and file names in its other strings. */
  readonly pathSegments: string[];
  /** Whether it has an `import()` of a computed name, or a glob that matches code. */
  readonly hasComputedPath: boolean;
}

function spanOf(node: ts.Node): Span {
  return [node.getStart(), node.end];
}

/** Whether a node runs whenever its module loads, with nothing to catch its errors. */
function alwaysRuns(node: ts.Node): boolean {
  const statement = ts.findAncestor(
    node,
    (each) =>
      ts.isStatement(each) ||
      ts.isFunctionLike(each) ||
      ts.isConditionalExpression(each) ||
      ts.isBinaryExpression(each),
  );
  return (
    statement !== undefined &&
    (ts.isVariableStatement(statement) || ts.isExpressionStatement(statement)) &&
    ts.isSourceFile(statement.parent)
  );
}

function importedNames(node: ts.ImportDeclaration | ts.ExportDeclaration): string[] {
  const bindings = ts.isImportDeclaration(node) ? node.importClause?.namedBindings : node.exportClause;
  if (!bindings) return ts.isExportDeclaration(node) ? ["*"] : [];
  if (!("elements" in bindings)) return ["*"];
  return bindings.elements.map(({ propertyName, name }) => (propertyName ?? name).text);
}

/** How a file uses the names in COMMONJS_VARIABLES. */
function findVariables(
  identifiers: readonly ts.Identifier[],
): Record<"declared" | "tested" | "used", Set<string>> {
  const found = { declared: new Set<string>(), tested: new Set<string>(), used: new Set<string>() };
  for (const node of identifiers) {
    const { parent, text } = node;
    const isName = (parent as ts.NamedDeclaration).name === node && !ts.isShorthandPropertyAssignment(parent);
    if ((parent as ts.BindingElement).propertyName === node) continue;
    if (!isName) found[ts.isTypeOfExpression(parent) ? "tested" : "used"].add(text);
    else if (
      !ts.isPropertyAccessExpression(parent) &&
      !ts.isObjectLiteralElement(parent) &&
      !ts.isClassElement(parent)
    )
      found.declared.add(text);
  }
  return found;
}

export function scan(code: string, format: ModuleFormat): Scan {
  const options = {
    languageVersion: ts.ScriptTarget.ESNext,
    jsDocParsingMode: ts.JSDocParsingMode.ParseNone,
  };
  const file = ts.createSourceFile("module.js", code, options, true);
  const imports: Import[] = [];
  const [importMetas, dynamicImports]: [ts.Node[], Span[]] = [[], []];
  const [identifiers, calls]: [ts.Identifier[], ts.CallExpression[]] = [[], []];
  const strings = new Set<ts.LiteralLikeNode>();
  const visit = (node: ts.Node): void => {
    if ((ts.isImportDeclaration(node) || ts.isExportDeclaration(node)) && node.moduleSpecifier) {
      const specifier = node.moduleSpecifier as ts.StringLiteral;
      if (HAS_QUERY.test(specifier.text)) return;
      const attributes = node.attributes && spanOf(node.attributes);
      const names = importedNames(node);
      imports.push({
        kind: "static",
        specifier: specifier.text,
        span: spanOf(specifier),
        attributes,
        names,
        isNeeded: true,
      });
      return void ("importClause" in node && node.importClause && visit(node.importClause));
    }
    if (ts.isIdentifier(node) && COMMONJS_VARIABLES.has(node.text)) identifiers.push(node);
    else if (ts.isMetaProperty(node) && node.keywordToken === ts.SyntaxKind.ImportKeyword)
      importMetas.push(node);
    else if (ts.isCallExpression(node)) calls.push(node);
    else if (ts.isStringLiteral(node) || ts.isTemplateLiteralToken(node)) strings.add(node);
    ts.forEachChild(node, visit);
  };
  visit(file);

  const { declared, tested, used } = findVariables(identifiers);
  const missingVariables =
    format === "esm" ? [...used].filter((name) => !declared.has(name) && !tested.has(name)) : [];
  const hasRequire = format === "cjs" ? !declared.has("require") : missingVariables.includes("require");
  let hasComputedPath = false;
  for (const call of calls) {
    const kind = importKindOf(call.expression, hasRequire);
    const [first, options] = call.arguments;
    if (kind === "dynamic") dynamicImports.push(spanOf(call.expression));
    if (!kind || !first) continue;
    if (!ts.isStringLiteralLike(first) || HAS_QUERY.test(first.text)) hasComputedPath ||= kind === "dynamic";
    else if (kind === "dynamic" || !options) {
      strings.delete(first);
      const attributes = options && ([first.end, options.end] as const);
      const isNeeded = kind === "require" && alwaysRuns(call);
      imports.push({ kind, specifier: first.text, span: spanOf(first), attributes, isNeeded });
    }
  }
  const paths = [...strings].map(({ text }) => text).filter((text) => PATH_LIKE.test(text));
  const globs = [...strings].filter(({ text }) => PATH_LIKE.test(text) && CODE_GLOB.test(text));
  const [first] = file.statements;
  return {
    imports,
    pathUses: findPathUses(file, globs, identifiers.length + importMetas.length > 0),
    hasImportMeta: importMetas.length > 0,
    dynamicImports,
    missingVariables,
    usesLocation:
      importMetas.length > 0 ||
      ["__dirname", "__filename"].some((name) => used.has(name) && (format === "cjs" || !declared.has(name))),
    isStrict: first !== undefined && /^["']use strict["']/.test(first.getText()),
    pathSegments: [...new Set(paths.flatMap((text) => text.split("/")))],
    hasComputedPath: hasComputedPath || globs.length > 0,
  };
}

function importKindOf(callee: ts.Expression, hasRequire: boolean): Import["kind"] | undefined {
  if (callee.kind === ts.SyntaxKind.ImportKeyword) return "dynamic";
  const isRequire = (node: ts.Node): boolean =>
    hasRequire && ts.isIdentifier(node) && node.text === "require";
  if (isRequire(callee)) return "require";
  if (!ts.isPropertyAccessExpression(callee) || callee.name.text !== "resolve") return undefined;
  return isRequire(callee.expression) || ts.isMetaProperty(callee.expression) ? "resolve" : undefined;
}
