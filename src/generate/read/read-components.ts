// Turns the components that were found into drafts of their services.
import ts from "typescript";
import { nameProblem } from "../../component/component.js";
import { throwProblems } from "../../component/user-error.js";
import { displayPath } from "../../config/project.js";
import { localName, packageOf } from "../../schema/model.js";
import { pascalCase, snakeCase } from "../../schema/names.js";
import type { DraftComponent, DraftMessage } from "../draft.js";
import { classify } from "../types/classify.js";
import { ImportedMessages } from "../types/imported-messages.js";
import { MappingContext, type UseSite } from "../types/mapping-context.js";
import { PackageMapper } from "../types/package-mapper.js";
import { TypeNames } from "../types/type-names.js";
import { checkDeclarations } from "./check-declarations.js";
import { checkMethods, hookKindOf } from "./check-methods.js";
import { type FoundComponent, findComponents, propertyIn, variableIn } from "./find-components.js";
import { readCodecs } from "./read-codecs.js";
import { readErrors } from "./read-errors.js";
import { readMethods } from "./read-methods.js";
import { locationOf, type Sources } from "./sources.js";
import { docOf, propertyType } from "./symbols.js";
import { type Warning, warningAt } from "./warnings.js";

const RETURN_INSTANCE_HINT = "Return an instance, as in create: () => new Store().";
const MAX_NAMES_SHOWN = 6;
const UNKNOWN = ts.TypeFlags.Unknown | ts.TypeFlags.Any;

/** `bank.Bank` is served as `bank.v1.BankService`, and so is `bank.BankService`. */
function serviceOf(name: string): string {
  const segments = (packageOf(name) || "app").split(".").map((segment) => snakeCase(segment));
  return `${segments.join(".")}.v1.${pascalCase(localName(name)).replace(/(?<=.)Service$/, "")}Service`;
}

/** Throws one error that lists every problem. `notes` say what was left out of an API. */
export function readComponents(
  sources: Sources,
  root: string,
): { components: DraftComponent[]; notes: string[]; warnings: Warning[] } {
  const reader = new ComponentReader(sources, root);
  const found = findComponents(sources);
  reader.problems.push(...readCodecs(sources, reader.context, root));
  const components = found.flatMap((component) => reader.read(component) ?? []);
  reader.checkCodecs();
  if (components.length === 0 && reader.problems.length === 0) {
    const entry = displayPath((sources.reachableFiles[0] as ts.SourceFile).fileName);
    reader.problems.push(
      `${entry}: it exports no component, and nor does any module that it imports. Write: export const Hello = component({ … }).`,
    );
  }
  const names = components.map(({ name }) => name);
  const { problems, warnings } = checkDeclarations(sources, found, names);
  throwProblems([...reader.problems, ...problems]);
  return {
    components: components.sort((a, b) => (a.name < b.name ? -1 : 1)),
    notes: reader.notes,
    warnings: [...warnings, ...reader.warnings],
  };
}

class ComponentReader {
  readonly problems: string[] = [];
  readonly notes: string[] = [];
  readonly warnings: Warning[] = [];
  private readonly packages = new Map<string, PackageMapper>();
  private readonly taken = new Map<string, { name: string; node: ts.Node }>();
  private readonly checker: ts.TypeChecker;
  readonly context: MappingContext;

  constructor(
    private readonly sources: Sources,
    root: string,
  ) {
    this.checker = sources.checker;
    const names = new TypeNames(sources.checker, root);
    this.context = new MappingContext(sources.checker, names, new ImportedMessages(sources), this.problems);
  }

  read(found: FoundComponent): DraftComponent | undefined {
    const { checker } = this;
    const { node, literal, type, file, exportName } = found;
    const implemented = propertyIn(literal, "service");
    const existing = implemented && this.context.imported.service(variableIn(checker, implemented));
    if (implemented && !existing) {
      this.problems.push(
        `${locationOf(implemented)()}: service must name a descriptor from a file that protobuf-es generated, such as MailService from "./gen/mail_pb.js".`,
      );
      return undefined;
    }
    const { name, service } = this.namesOf(found, existing?.descriptor.typeName) ?? {};
    if (!name || !service) return undefined;
    const declared = checker.getNonNullableType(propertyType(checker, type, "~types") as ts.Type);
    const [inferred, config, errors] = ["api", "config", "errors"].map((key) =>
      propertyType(checker, declared, key),
    ) as [ts.Type, ts.Type, ts.Type];
    const site: UseSite = { preferredName: pascalCase(localName(name)), origin: name, path: name, node };
    const common = {
      name,
      service,
      location: locationOf(node),
      exported: this.sources.locate(found.symbol, file, exportName),
      settings: this.readSettings(config, {
        ...site,
        use: "settings",
        node: propertyIn(literal, "config") ?? node,
      }),
    };
    if (existing) return { ...common, existing, methods: [], errors: [] };
    const api = inferred.flags & UNKNOWN ? this.recoverApi(name, found) : inferred;
    if (!api) return undefined;

    const mapper = this.mapperFor(packageOf(service));
    const { methods, synchronous: leftOut } = readMethods(mapper, api, site);
    const symbolOf = (method: string): ts.Symbol => api.getProperty(method) as ts.Symbol;
    const synchronous = leftOut.filter((method) => !hookKindOf(symbolOf(method)));
    const symbols = methods.map((method) => symbolOf(method.name));
    this.warnings.push(...checkMethods(checker, { name, node, api }, symbols));
    if (methods.length === 0 && api.getConstructSignatures().length > 0) {
      this.warnings.push(
        warningAt(node, `${name}: create returns a class, so it has no methods. ${RETURN_INSTANCE_HINT}`),
      );
    } else if (synchronous.length > 0) {
      const shown =
        synchronous.slice(0, MAX_NAMES_SHOWN).join(", ") +
        (synchronous.length > MAX_NAMES_SHOWN ? ", …" : "");
      this.notes.push(
        `${displayPath(node.getSourceFile().fileName)}: ${name}: left out of the API because they return no Promise or AsyncIterable: ${shown}. Make a method async to call it.`,
      );
    }
    return {
      ...common,
      doc: docOf(checker, found.symbol),
      methods,
      errors: readErrors(mapper, errors, {
        ...site,
        use: "error",
        node: propertyIn(literal, "errors") ?? node,
      }),
    };
  }

  /** Maps every codec, so that one that cannot be sent is reported even before a method uses it. */
  checkCodecs(): void {
    const mapper = new PackageMapper(this.context);
    for (const { value, name, node } of this.context.codecs.declared)
      if (value && node) mapper.valueType(value, { ...name, path: name.preferredName, node });
  }

  private namesOf(
    { type, node, literal }: FoundComponent,
    existing?: string,
  ): { name: string; service: string } | undefined {
    const refuse = (problem: string): undefined => {
      this.problems.push(`${locationOf(propertyIn(literal, "name") ?? node)()}: ${problem}`);
    };
    const nameType = propertyType(this.checker, type, "name");
    const unnamed = propertyIn(literal, "name") ? undefined : existing;
    const name = unnamed ?? (nameType?.isStringLiteral() ? nameType.value : undefined);
    if (name === undefined)
      return refuse(
        'the name of this component is not known until it runs. Write it as a literal, such as "shop.Cart".',
      );
    const problem = nameProblem(name);
    if (problem) return refuse(problem);
    const service = existing ?? serviceOf(name);
    const other = this.taken.get(`name ${name}`) ?? this.taken.get(`service ${service}`);
    if (other) {
      const clash =
        other.name === name
          ? `two components are named ${name}`
          : `${name} and ${other.name} would both be the service ${service}`;
      return refuse(`${clash}. The other is at ${locationOf(other.node)()}. Rename one of them.`);
    }
    for (const key of [`name ${name}`, `service ${service}`]) this.taken.set(key, { name, node });
    return { name, service };
  }

  /**
   * A type error anywhere in a declaration stops the checker from inferring the call's type. The code
   * still runs, and the error may appear only under the generator's strictNullChecks, so read the API
   * from the type of `create` instead.
   */
  private recoverApi(name: string, { node, literal }: FoundComponent): ts.Type | undefined {
    const [methods, create] = [propertyIn(literal, "methods"), propertyIn(literal, "create")];
    const isMisordered = methods && create && methods.pos < create.pos;
    const createType = create && this.checker.getTypeAtLocation(create);
    const returned = createType?.getCallSignatures()[0]?.getReturnType();
    if (create && !returned && createType?.getConstructSignatures().length) {
      this.problems.push(
        `${locationOf(create)()}: ${name}: create is a class, but must be a function. ${RETURN_INSTANCE_HINT}`,
      );
      return undefined;
    }
    const api = returned && (this.checker.getAwaitedType(returned) ?? returned);
    if (api && !(api.flags & UNKNOWN) && !isMisordered) return api;
    const remedy = isMisordered
      ? "Move methods below create."
      : "Annotate its return type, or fix the import of what it returns.";
    this.problems.push(
      `${locationOf((isMisordered ? methods : create) ?? node)()}: ${name}: TypeScript cannot tell what create returns. ${remedy}`,
    );
    return undefined;
  }

  private mapperFor(name: string): PackageMapper {
    if (!this.packages.has(name)) this.packages.set(name, new PackageMapper(this.context));
    return this.packages.get(name) as PackageMapper;
  }

  private readSettings(type: ts.Type, site: UseSite): DraftMessage | undefined {
    const kind = type.isUnion() ? undefined : classify(this.checker, type);
    if (kind?.kind === "json" || (kind?.kind === "object" && kind.properties.length === 0)) return undefined;
    const mapper = this.mapperFor("");
    const draft = mapper.valueType(type, this.context.childSite(site, "settings", ": settings"));
    if (typeof draft !== "string") return "fields" in draft ? draft : undefined;
    const field = { id: "values", key: "values", type: draft };
    return {
      kind: "box",
      preferredName: `${site.preferredName}Settings`,
      origin: site.origin,
      location: locationOf(site.node),
      fields: [field],
      constants: [],
    };
  }
}
