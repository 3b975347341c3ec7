// Finds mistakes in a call of component() that would otherwise be reported without a location, or not at
// all. A mistake that keeps the app from starting is a problem. A likely mistake that does not is a
// warning. Nothing here may depend on a function body in a way that strip-bodies.ts does not record.
import ts from "typescript";
import { suggest } from "../../component/user-error.js";
import { pascalCase } from "../../schema/names.js";
import { type FoundComponent, initializerOf, propertyIn, unwrap, variableIn } from "./find-components.js";
import { isRefsOf, namesOfRefs, refUses } from "./ref-uses.js";
import { locationOf, type Sources } from "./sources.js";
import { declarationOf, resolveAlias } from "./symbols.js";
import { type Warning, warningAt } from "./warnings.js";

/** The keys that `create` gets only if the component declares them, each with an example declaration. */
const EXAMPLE_DECLARATIONS = {
  refs: "refs: { store: Store }",
  listeners: 'listeners: ["web"]',
  config: "config: settings<{ size: number }>({ size: 10 })",
};

interface ComponentCall {
  readonly name: string;
  readonly node: ts.Node;
  readonly literal: ts.ObjectLiteralExpression;
}

export function checkDeclarations(
  { checker, reachableFiles }: Sources,
  found: readonly FoundComponent[],
  names: readonly string[],
): { problems: string[]; warnings: Warning[] } {
  const exported = new Set(found.map(({ node }) => node));
  const all = reachableFiles
    .flatMap((file) => file.statements.filter(ts.isVariableStatement))
    .flatMap(({ declarationList }) => [...declarationList.declarations]);
  const unexported = all
    .flatMap((node) => (exported.has(node) ? [] : (componentCallAt(checker, node) ?? [])))
    .filter(({ name }) => !names.includes(name));
  const calls = found.flatMap(({ node }) => componentCallAt(checker, node) ?? []);
  return {
    problems: calls.flatMap((call) => [...refProblems(checker, call, unexported), ...listenerProblems(call)]),
    warnings: [
      ...unexported.map(({ node, name }) =>
        warningAt(node, `${name}: it is not exported, so it does not run. Write "export" before it.`),
      ),
      ...calls.flatMap((call) => {
        const undeclared = undeclaredRefs(checker, call);
        const texts = likelyMistakes(call, undeclared.length > 0);
        return [...undeclared, ...texts.map((text) => warningAt(call.node, `${call.name}: ${text}`))];
      }),
    ],
  };
}

function valueIn(literal: ts.ObjectLiteralExpression, key: string): ts.Expression | undefined {
  const property = propertyIn(literal, key);
  return property && ts.isPropertyAssignment(property) ? unwrap(property.initializer) : undefined;
}

/**
 * The declaration, if an object literal is passed directly to this package's `component`. A user's
 * wrapper function may accept other forms.
 */
function componentCallAt(checker: ts.TypeChecker, node: ts.Node): ComponentCall | undefined {
  const call = initializerOf(node);
  if (!call || !ts.isCallExpression(call)) return undefined;
  const [literal] = call.arguments;
  if (!literal || !ts.isObjectLiteralExpression(literal) || literal.properties.some(ts.isSpreadAssignment))
    return undefined;
  const name = valueIn(literal, "name");
  if (!name || !ts.isStringLiteralLike(name) || !propertyIn(literal, "create")) return undefined;
  const symbol = checker.getSymbolAtLocation(call.expression);
  const callee = symbol && declarationOf(resolveAlias(checker, symbol));
  const isFrameworkCall = callee?.getSourceFile().fileName.endsWith("/src/component/component.d.ts");
  return isFrameworkCall ? { name: name.text, node, literal } : undefined;
}

function refProblems(
  checker: ts.TypeChecker,
  owner: ComponentCall,
  unexported: readonly ComponentCall[],
): string[] {
  const refs = valueIn(owner.literal, "refs");
  return (refs && ts.isObjectLiteralExpression(refs) ? refs.properties : []).flatMap((ref) => {
    if (!ts.isPropertyAssignment(ref) && !ts.isShorthandPropertyAssignment(ref)) return [];
    const refuse = (problem: string): string[] => [
      `${locationOf(ref)()}: ${owner.name}: refs.${ref.name.getText()} ${problem}`,
    ];
    if (ts.isPropertyAssignment(ref) && ts.isStringLiteralLike(ref.initializer))
      return refuse(`is a string. Import the component itself, and write ${EXAMPLE_DECLARATIONS.refs}.`);
    const symbol = variableIn(checker, ref);
    const target = symbol && declarationOf(symbol);
    if (!target || !ts.isVariableDeclaration(target)) return [];
    const location = locationOf(target);
    if (unexported.some(({ node }) => node === target))
      return refuse(`is not exported, so it would not run. Write "export" before it, at ${location()}.`);
    if (target.initializer && target.getSourceFile() === ref.getSourceFile() && target.pos > ref.pos)
      return refuse(`is declared further down, at ${location()}. Move it above ${owner.name}.`);
    return [];
  });
}

function listenerProblems({ name, literal }: ComponentCall): string[] {
  const value = valueIn(literal, "listeners");
  if (!value || !(ts.isStringLiteralLike(value) || ts.isObjectLiteralExpression(value))) return [];
  return [
    `${locationOf(value)()}: ${name}: listeners must be a list of names. Write ${EXAMPLE_DECLARATIONS.listeners}, and give the address in the config.`,
  ];
}

function parameterOfCreate(literal: ts.ObjectLiteralExpression): ts.ParameterDeclaration | undefined {
  const create = valueIn(literal, "create") ?? propertyIn(literal, "create");
  return create && ts.isFunctionLike(create) ? create.parameters[0] : undefined;
}

/** The keys of `refs`, or undefined if they are not known until the code runs. */
function declaredRefs(checker: ts.TypeChecker, literal: ts.ObjectLiteralExpression): string[] | undefined {
  const property = literal.properties.find(({ name }) => name?.getText().replace(/["']/g, "") === "refs");
  if (!property) return [];
  const type = checker.getTypeAtLocation(ts.isPropertyAssignment(property) ? property.initializer : property);
  const isKnown =
    type.flags & ts.TypeFlags.Object && !type.getStringIndexType() && !checker.isArrayLikeType(type);
  return isKnown ? type.getProperties().map(({ name }) => name) : undefined;
}

/** One warning for each name that `create` takes from its `refs` and the component does not declare. */
function undeclaredRefs(checker: ts.TypeChecker, { name, literal }: ComponentCall): Warning[] {
  const [parameter, declared] = [parameterOfCreate(literal), declaredRefs(checker, literal)];
  if (!parameter || !declared) return [];
  const known = new Set(declared);
  return refUses(parameter.parent, namesOfRefs(literal.getSourceFile())).flatMap((use) => {
    const key = use.name.text;
    if (known.has(key) || key in Object.prototype || !isRefsOf(checker, use.refs, parameter)) return [];
    known.add(key);
    const nearest = suggest(key, declared);
    const fix = `Add it to the component, as in refs: { ${key}: ${pascalCase(key)} }.`;
    return warningAt(
      use.name,
      `${name}: refs.${key} is used but not declared, so it is undefined. ${fix}${nearest.endsWith("?") ? ` ${nearest}` : ""}`,
    );
  });
}

/** The names that `create` destructures from its parameter. */
function destructuredByCreate(literal: ts.ObjectLiteralExpression): string[] {
  const pattern = parameterOfCreate(literal)?.name;
  if (!pattern || !ts.isObjectBindingPattern(pattern)) return [];
  return pattern.elements
    .filter(({ dotDotDotToken }) => !dotDotDotToken)
    .map(({ propertyName, name }) => (propertyName ?? name).getText());
}

function likelyMistakes({ literal }: ComponentCall, hasUndeclaredRefs: boolean): string[] {
  const destructured = destructuredByCreate(literal).filter((key) => !(key === "refs" && hasUndeclaredRefs));
  const declared = literal.properties.map(({ name }) => name?.getText().replace(/["']/g, ""));
  const texts = Object.entries(EXAMPLE_DECLARATIONS)
    .filter(([key]) => destructured.includes(key) && !declared.includes(key))
    .map(([key, form]) => `create takes ${key}, but the component declares none. Add a line like ${form}.`);
  const [refs, config] = [valueIn(literal, "refs"), valueIn(literal, "config")];
  if (refs && ts.isArrayLiteralExpression(refs) && refs.elements.length > 0)
    texts.push(`refs is a list, so its clients have no names. Write ${EXAMPLE_DECLARATIONS.refs}.`);
  if (config && ts.isObjectLiteralExpression(config) && !propertyIn(config, "defaults"))
    texts.push(`config is a plain object, so its values are ignored. Write ${EXAMPLE_DECLARATIONS.config}.`);
  return texts;
}
