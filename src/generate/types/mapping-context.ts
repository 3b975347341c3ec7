// What all code that maps types shares: the checker, the look-ups, and the reporting of problems.
import type ts from "typescript";
import { pascalCase } from "../../schema/names.js";
import type { DraftMember, LazyLocation, TypeName } from "../draft.js";
import { isHandWritten, isUserFile, locationOf } from "../read/sources.js";
import { classify, type TypeKind, type UnsupportedType } from "./classify.js";
import { suggestCodec } from "./codec-advice.js";
import { CodecTable } from "./codec-table.js";
import type { ImportedMessages } from "./imported-messages.js";
import type { TypeNames } from "./type-names.js";

/** Where a type is used. An anonymous type takes its name and origin from its use site. */
export interface UseSite extends TypeName {
  /** For errors, such as `shop.Cart.add: parameter item.onChange`. */
  readonly path: string;
  readonly node: ts.Node;
  /** The last node on the way here that the user wrote, if `node` is in a file that a tool wrote. */
  readonly handWritten?: ts.Node;
  /** What the type belongs to. Undefined for a method's parameter or result. */
  readonly use?: "error" | "settings" | "codec";
}

const OTHER_REMEDIES = {
  method: "narrow create's return type to leave the method out",
  error: "make the field private",
  codec: "leave it out of what encode returns",
};

export class MappingContext {
  /** The types for which a codec has been suggested. */
  private readonly advised = new Set<ts.Symbol>();

  constructor(
    readonly checker: ts.TypeChecker,
    readonly names: TypeNames,
    readonly imported: ImportedMessages,
    private readonly problems: string[],
    readonly codecs = new CodecTable(checker),
  ) {}

  /** Classifies a type that is not a union. Settings are never sent, so codecs do not apply to them. */
  kindOf(type: ts.Type, site: UseSite): TypeKind {
    const codec = site.use === "settings" ? undefined : this.codecs.find(type);
    return codec ? { kind: "codec", codec } : classify(this.checker, type);
  }

  /** A context whose problems go to `problems`, for finding out whether a type can be mapped. */
  reportingTo(problems: string[]): MappingContext {
    return new MappingContext(this.checker, this.names, this.imported, problems, this.codecs);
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
      handWritten: node && isHandWritten(node.getSourceFile()) ? node : (site.handWritten ?? site.node),
    };
  }

  refuse(site: UseSite, problem: string): string {
    this.problems.push(`${locationOf(site.node)()}: ${site.path} ${problem}`);
    return "string";
  }

  refuseUnsupported(site: UseSite, { what, remedy, needsCodec }: UnsupportedType): string {
    if (!remedy) return this.refuse(site, what);
    if (site.use === "settings")
      return this.refuse(
        site,
        `is ${what}, which a config file cannot hold. Use plain data, and build the value in create.`,
      );
    const problem = `is ${what}, which cannot be sent to another process. ${remedy}`;
    const otherwise = OTHER_REMEDIES[site.use ?? "method"];
    if (!needsCodec) return this.refuse(site, `${problem}, or ${otherwise}.`);
    // One codec settles every use of the type.
    if (this.advised.has(needsCodec)) return "string";
    this.advised.add(needsCodec);
    return this.refuse(
      { ...site, node: site.handWritten ?? site.node },
      `${problem}, ${otherwise}, or export a codec from a module that the entry file imports:\n  ${suggestCodec(needsCodec)}`,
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
