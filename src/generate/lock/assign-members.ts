// Names and numbers the fields and enum values of one package, and writes them into the lock.
import { type Field, localName, type TypeDef } from "../../schema/model.js";
import { enumPrefix, snakeCase } from "../../schema/names.js";
import { matchesTemplate } from "../../schema/template.js";
import {
  type DraftCodec,
  type DraftEnum,
  type DraftField,
  type DraftMessage,
  type LazyLocation,
  splitCodecs,
  type ValueType,
} from "../draft.js";
import type { Lock, LockedMember, LockedType } from "./lock.js";
import { Namespace, numberMembers } from "./numbering.js";

const WIRE_NAMES: Record<string, string> = {
  buffer: "bytes",
  date: "google.protobuf.Timestamp",
  null: "google.protobuf.NullValue",
  undefined: "google.protobuf.NullValue",
};

/** What is recorded besides the schema: the new lock, and each declaration's comment and source location. */
export interface SchemaRecords {
  readonly lock: Lock;
  /** Both maps are keyed by the full name of a service, RPC, message, field, enum or enum value. */
  readonly docs: Map<string, string>;
  readonly locations: Map<string, LazyLocation>;
  /** The codecs that fields use, by id. */
  readonly codecs: Map<string, DraftCodec>;
}

export class MemberAssigner {
  /** Enum values belong to the package, not to their enum. */
  private readonly valueNamespace = new Namespace();
  /** For each enum, the locked value names that are reserved until that enum is numbered. */
  private readonly reservedNames = new Map<string, string[]>();

  constructor(
    private readonly before: Lock,
    private readonly output: SchemaRecords,
    private readonly nameOf: (type: ValueType) => string,
  ) {}

  /**
   * Call this before `type`. Otherwise a new value of one enum could take the name of another enum's
   * value, which would then lose its number too.
   */
  reserveEnumValueNames(enums: readonly string[]): void {
    for (const name of enums) this.valueNamespace.take(`${enumPrefix(localName(name))}UNSPECIFIED`);
    for (const name of enums) {
      const live = this.before.types[name]?.members.filter(({ removed }) => !removed) ?? [];
      this.reservedNames.set(
        name,
        live.map((value) => value.name).filter((value) => this.valueNamespace.take(value)),
      );
    }
  }

  type(draft: DraftMessage | DraftEnum, origin: string): TypeDef {
    const name = this.nameOf(draft);
    this.recordSource(name, draft);
    if (draft.kind === "enum") return this.enum(name, origin, draft);
    const fields = this.fields(name, origin, draft.kind === "union" ? "oneof" : "message", draft.fields);
    if (draft.kind === "union") fields.sort((a, b) => a.no - b.no);
    return { kind: draft.kind, fields, constants: draft.constants.length > 0 ? draft.constants : undefined };
  }

  fields(message: string, origin: string, kind: LockedType["kind"], drafts: readonly DraftField[]): Field[] {
    const namespace = new Namespace();
    if (kind === "oneof") namespace.take("value");
    const unnumbered = drafts.map((field) => ({
      id: field.id,
      name: snakeCase(field.rest ? field.key : field.id),
      type: this.wireType(field),
      required: (kind !== "oneof" && isRequired(field)) || undefined,
      codec: splitCodecs(field.type).codecs ? (true as const) : undefined,
    }));
    const members = this.lockMembers(message, origin, kind, (before) =>
      numberMembers(unnumbered, before, namespace),
    );
    return drafts.map((draft, index) => {
      const { no, name } = members[index] as LockedMember;
      const { key, repeated, keyType, absent, rest, stream, when, keyTemplates } = draft;
      const { wire: type, codecs } = splitCodecs(draft.type);
      this.recordSource(`${message}.${name}`, draft);
      return {
        no,
        key,
        name: name === key ? undefined : name,
        type: this.nameOf(type),
        repeated,
        keyType,
        absent,
        rest,
        stream,
        when,
        templates: typeof type !== "string" && type.kind === "templates" ? type.templates : undefined,
        keyTemplates,
        codecs: this.codecIds(codecs),
        keyCodecs: this.codecIds(draft.keyCodecs),
        collectionCodecs: this.codecIds(draft.collectionCodecs),
      };
    });
  }

  private codecIds(codecs: readonly DraftCodec[] | undefined): string[] | undefined {
    for (const codec of codecs ?? []) this.output.codecs.set(codec.id, codec);
    return codecs?.map(({ id }) => id);
  }

  private enum(fullName: string, origin: string, draft: DraftEnum): TypeDef {
    const prefix = enumPrefix(localName(fullName));
    const unnumbered = draft.values.map(({ id }) => ({
      id,
      name: prefix + (snakeCase(id, "") || "empty").toUpperCase(),
    }));
    for (const name of this.reservedNames.get(fullName) ?? []) this.valueNamespace.release(name);
    const members = this.lockMembers(fullName, origin, "enum", (before) =>
      numberMembers(unnumbered, before, this.valueNamespace),
    );
    const values = draft.values.map((value, index) => {
      const { no, name } = members[index] as LockedMember;
      this.recordSource(`${fullName}.${name}`, value);
      return { no, name, value: value.value };
    });
    return { kind: "enum", values: values.sort((a, b) => a.no - b.no) };
  }

  private lockMembers(
    name: string,
    origin: string,
    kind: LockedType["kind"],
    number: (before: readonly LockedMember[]) => LockedMember[],
  ): LockedMember[] {
    const members = number(this.before.types[name]?.members ?? []);
    this.output.lock.types[name] = { origin, kind, members };
    return members;
  }

  private wireType({ type, repeated, keyType }: DraftField): string {
    const name = WIRE_NAMES[this.nameOf(type)] ?? this.nameOf(type);
    if (keyType) return `map<${keyType === "double" ? "string" : keyType}, ${name}>`;
    return repeated ? `repeated ${name}` : name;
  }

  recordSource(fullName: string, { doc, location }: { doc?: string; location?: LazyLocation }): void {
    if (doc) this.output.docs.set(fullName, doc);
    if (location) this.output.locations.set(fullName, location);
  }
}

/** Whether a field must be sent, because its type has no valid zero value. */
function isRequired({ type, repeated, absent }: DraftField): boolean {
  if (repeated || absent) return false;
  if (typeof type === "string") return type === "date";
  // Nothing says that `decode` accepts a zero value, and that of a Decimal or a URL does not.
  if (type.kind === "encoded") return true;
  if (type.kind === "templates") return !matchesTemplate("", type.templates);
  if (type.kind === "union")
    return !type.fields.some((member) => member.type === "null" || member.type === "undefined");
  return type.kind !== "box";
}
