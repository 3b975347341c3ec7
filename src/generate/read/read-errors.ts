// Reads the classes in a component's `errors`, and the fields that each one's protobuf message has.
import ts from "typescript";
import { JSON_VALUE } from "../../schema/model.js";
import type { DraftError } from "../draft.js";
import type { UseSite } from "../types/mapping-context.js";
import { PackageMapper } from "../types/package-mapper.js";
import { unwrap } from "./find-components.js";
import { isUserFile } from "./sources.js";
import { declarationOf, hasSymbolKey, isFunction, isPublic, propertyType } from "./symbols.js";

/** The fields that every error has. The call path sends them separately. */
const STANDARD_ERROR_FIELDS = ["name", "message", "stack", "cause"];
/** These travel with the status, and not in a listed error's message. */
const STATUS_ERROR_FIELDS = ["status", "trailers", "statusDetails"];
/** The type of a zod issue has symbols and errors in it, though an issue is nearly always JSON. */
const ZOD_ISSUES = { id: "issues", key: "issues", type: JSON_VALUE, repeated: "list" } as const;

/** `inferred` is the list's type in the type of the component, and `site.node` is the `errors` property. */
export function readErrors(mapper: PackageMapper, inferred: ts.Type, site: UseSite): DraftError[] {
  const { context } = mapper;
  const { checker } = context;
  return listedTypes(mapper, inferred, site).map((type, index) => {
    // A class that is declared as a constructor interface, as zod 4's is, has `any` here.
    const instance = propertyType(checker, type, "prototype") ?? type;
    const at = context.childSite(site, `error${index + 1}`, `: error ${instance.symbol?.name}`);
    const fields = checker
      .getPropertiesOfType(instance)
      .filter((property) => isDataField(checker, property) && !isZodMember(property))
      .filter((property) => isUserProperty(property) || canMap(mapper, property, at));
    const message = mapper.error(instance, fields, at);
    const issues = type.getConstructSignatures()[0]?.getReturnType().getProperty("issues");
    if (issues && isZodMember(issues) && !message.fields.some(({ key }) => key === "issues"))
      message.fields.push({ ...ZOD_ISSUES });
    return {
      message,
      className: instance.symbol?.name ?? message.preferredName,
      classChain: classChainOf(checker, instance),
    };
  });
}

function listedTypes({ context }: PackageMapper, inferred: ts.Type, site: UseSite): readonly ts.Type[] {
  const { checker } = context;
  const written = ts.isPropertyAssignment(site.node) ? unwrap(site.node.initializer) : undefined;
  const elementsOf = (list: ts.Type): readonly ts.Type[] =>
    checker.isTupleType(list) ? checker.getTypeArguments(list as ts.TypeReference) : [];
  if (elementsOf(inferred).length > 0) return elementsOf(inferred);
  // A type error anywhere in the declaration stops the checker from inferring the list.
  if (written && ts.isArrayLiteralExpression(written) && !written.elements.some(ts.isSpreadElement)) {
    return written.elements.flatMap((node) => {
      const type = checker.getTypeAtLocation(node);
      if (type.flags & ts.TypeFlags.Any || type.getProperty("prototype") || isFunction(checker, type))
        return [type];
      context.refuse(
        { ...site, node },
        `has ${node.getText()} in its errors, which is not a class. List the class itself, as in errors: [NotFound].`,
      );
      return [];
    });
  }
  if (checker.isArrayType(inferred)) {
    context.refuse(
      site,
      'lists its errors in an array whose classes are not known. Write the list in place, or add "as const".',
    );
  }
  return [];
}

/** The name of the class or interface that declares `property`. */
function ownerOf(property: ts.Symbol): string | undefined {
  const owner = declarationOf(property)?.parent;
  return owner && (ts.isClassLike(owner) || ts.isInterfaceDeclaration(owner)) ? owner.name?.text : undefined;
}

function isDataField(checker: ts.TypeChecker, property: ts.Symbol): boolean {
  if (STANDARD_ERROR_FIELDS.includes(property.name)) return false;
  if (STATUS_ERROR_FIELDS.includes(property.name) && ownerOf(property) === "StatusError") return false;
  return (
    isPublic(property) && !hasSymbolKey(property) && !isFunction(checker, checker.getTypeOfSymbol(property))
  );
}

function isUserProperty(property: ts.Symbol): boolean {
  const declaration = declarationOf(property);
  return !declaration || isUserFile(declaration.getSourceFile());
}

function isZodMember(property: ts.Symbol): boolean {
  return !isUserProperty(property) && /^\$?ZodError$/.test(ownerOf(property) ?? "");
}

/**
 * Whether a field's type can be sent. The user cannot change a package's class, so such a field is left out
 * of the message and not refused. Callers inside the deployment still get the data in it.
 */
function canMap({ context }: PackageMapper, property: ts.Symbol, site: UseSite): boolean {
  const problems: string[] = [];
  new PackageMapper(context.reportingTo(problems)).fieldType(context.checker.getTypeOfSymbol(property), site);
  return problems.length === 0;
}

function classChainOf(checker: ts.TypeChecker, instance: ts.Type): ts.Symbol[] {
  const declared = instance.symbol && checker.getDeclaredTypeOfSymbol(instance.symbol);
  const [base] = declared?.isClassOrInterface() ? checker.getBaseTypes(declared) : [];
  return declared ? [instance.symbol, ...(base ? classChainOf(checker, base) : [])] : [];
}
