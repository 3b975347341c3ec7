// Finds methods that became RPCs in a way that their author is unlikely to have meant.
import ts from "typescript";
import { isUserFile } from "./sources.js";
import { declarationOf } from "./symbols.js";
import { type Warning, warningAt } from "./warnings.js";

/** Only names that no one would choose for a method of an API. */
const HOOK_NAMES: [framework: string, names: RegExp][] = [
  ["NestJS", /^(onModule(Init|Destroy)|onApplication(Bootstrap|Shutdown)|beforeApplicationShutdown)$/],
  ["Angular", /^ng(OnInit|OnDestroy)$/],
  ["Ts.ED", /^\$(on|before|after)[A-Z]\w*$/],
];
/** NestJS hooks with ordinary names, each with the interface by which a class declares it. */
const HOOK_INTERFACES = new Map([
  ["afterInit", "OnGatewayInit"],
  ["handleConnection", "OnGatewayConnection"],
  ["handleDisconnect", "OnGatewayDisconnect"],
  ["configure", "NestModule"],
]);
/** As InversifyJS and other containers spell them. */
const HOOK_DECORATOR = /\b([Pp]ostConstruct|[Pp]reDestroy)\b/;

/** What kind of hook a method is, such as "a lifecycle hook of NestJS". Undefined for any other method. */
export function hookKindOf(method: ts.Symbol): string | undefined {
  const [framework] = HOOK_NAMES.find(([, names]) => names.test(method.name)) ?? [];
  if (framework) return `a lifecycle hook of ${framework}`;
  const node = declarationOf(method);
  if (!node || !ts.isClassLike(node.parent)) return undefined;
  const implemented = (node.parent.heritageClauses ?? []).flatMap(({ types }) =>
    types.map(({ expression }) => expression.getText().split(".").at(-1)),
  );
  const declaredBy = HOOK_INTERFACES.get(method.name);
  if (declaredBy && implemented.includes(declaredBy)) return "a lifecycle hook of NestJS";
  const decorators = (ts.canHaveDecorators(node) && ts.getDecorators(node)) || [];
  const [decorator] = decorators.flatMap((each) => HOOK_DECORATOR.exec(each.getText())?.[0] ?? []);
  return decorator && `a @${decorator} hook`;
}

/** `methods` are those in the API of `component`, and `node` is its declaration. */
export function checkMethods(
  checker: ts.TypeChecker,
  component: { name: string; node: ts.Node; api: ts.Type },
  methods: readonly ts.Symbol[],
): Warning[] {
  const { name, node, api } = component;
  const hooks = methods.filter(hookKindOf);
  const omit = (): string => {
    const type = api.isClassOrInterface() || api.aliasSymbol ? checker.typeToString(api) : "T";
    return `Omit<${type}, ${hooks.map((hook) => JSON.stringify(hook.name)).join(" | ")}>`;
  };
  return methods.flatMap((method) => {
    const kind = hookKindOf(method);
    if (!kind)
      return untypedParameters(checker, method).map((each) => untypedWarning(each, `${name}.${method.name}`));
    const declaration = declarationOf(method);
    return warningAt(
      declaration && isUserFile(declaration.getSourceFile()) ? declaration : node,
      `${name}.${method.name} is ${kind}, but it has become an RPC that any caller can run, and weaver-ts does not run it at start or stop. Give create the return type ${omit()}. If no framework runs the hook, call it in create or onStop.`,
    );
  });
}

function untypedParameters(checker: ts.TypeChecker, method: ts.Symbol): ts.ParameterDeclaration[] {
  const isAny = (type: ts.Type): boolean => Boolean(type.flags & ts.TypeFlags.Any);
  const [signature] = checker.getTypeOfSymbol(method).getCallSignatures();
  return (signature?.parameters ?? []).flatMap((symbol) => {
    const node = symbol.valueDeclaration;
    if (!node || !ts.isParameter(node) || !isUserFile(node.getSourceFile())) return [];
    if (node.type || ts.getJSDocType(node)) return [];
    const type = checker.getNonNullableType(checker.getTypeOfSymbol(symbol));
    // With no type, `...rest` is any[], and `{ id }` is { id: any }.
    const parts = checker.isArrayType(type)
      ? checker.getTypeArguments(type as ts.TypeReference)
      : ts.isIdentifier(node.name)
        ? []
        : type
            .getProperties()
            .filter(({ flags }) => !(flags & ts.SymbolFlags.Method))
            .map((each) => checker.getTypeOfSymbol(each));
    return [type, ...parts].some(isAny) ? [node] : [];
  });
}

function untypedWarning(parameter: ts.ParameterDeclaration, method: string): Warning {
  const name = parameter.name.getText().replace(/\s+/g, " ");
  return warningAt(
    parameter,
    `${method}: parameter ${name} has no type, so it is sent as JSON, and across processes a Date, a Map or an instance of a class is refused. Give it a type, or write ": unknown" if any JSON will do.`,
  );
}
