// What all code that maps types shares: the checker, the look-ups, and the reporting of problems.
import type ts from "typescript";
import { pascalCase } from "../../schema/names.js";
import type { DraftMember, LazyLocation, TypeName } from "../draft.js";
import { isUserFile, locationOf } from "../read/sources.js";
import type { UnsupportedType } from "./classify.js";
import type { ImportedMessages } from "./imported-messages.js";
import type { TypeNames } from "./type-names.js";

/** Where a type is used. An anonymous type takes its name and origin from its use site. */
export interface UseSite extends TypeName {
  /** For errors, such as `shop.Cart.add: parameter item.onChange`. */
  readonly path: string;
  readonly node: ts.Node;
  /** What the type belongs to. Undefined for a method's parameter or result. */
  readonly use?: "error" | "settings";
}

export class MappingContext {
  constructor(
    readonly checker: ts.TypeChecker,
    readonly names: TypeNames,
    readonly imported: ImportedMessages,
    private readonly problems: string[],
  ) {}

  /** A context whose problems go to `problems`, for finding out whether a type can be mapped. */
  reportingTo(problems: string[]): MappingContext {
    return new MappingContext(this.checker, this.names, this.imported, problems);
  }

  /** The use site of a property, parameter or element of the type at `site`. */
  childSite(site: UseSite, id: string, step: string, node?: ts.Node): UseSite {
    this.names.scan(node);
    return {
      preferredName: site.preferredName + pascalCase(id, ""),
      origin: `${site.origin}.${id}`,
      path: site.path + step,
      use: site.use,
      node: node && isUserFile(node.getSourceFile()) ? node : site.node,
    };
  }

  refuse(site: UseSite, problem: string): string {
    this.problems.push(`${locationOf(site.node)()}: ${site.path} ${problem}`);
    return "string";
  }

  refuseUnsupported(site: UseSite, { what, remedy }: UnsupportedType): string {
    if (!remedy) return this.refuse(site, what);
    if (site.use === "settings")
      return this.refuse(
        site,
        `is ${what}, which a config file cannot hold. Use plain data, and build the value in create.`,
      );
    const otherwise = site.use
      ? "make the field private"
      : "narrow create's return type to leave the method out";
    return this.refuse(
      site,
      `is ${what}, which cannot be sent to another process. ${remedy}, or ${otherwise}.`,
    );
  }

  /** Refuses two members with the same id, because either could get the other's number. */
  checkUniqueIds<T extends DraftMember & { readonly location?: LazyLocation }>(
    members: T[],
    site: UseSite,
  ): T[] {
    const ids = new Set<string>();
    for (const { id, location } of members) {
      if (ids.size < ids.add(id).size) continue;
      this.problems.push(
        `${(location ?? locationOf(site.node))()}: ${site.path} has two members that go by ${JSON.stringify(id)}. Give one of them another @protoName.`,
      );
    }
    return members;
  }
}
