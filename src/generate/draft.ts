// Drafts: the schema model before protobuf names and numbers are assigned. Drafts also carry what only
// the generator needs: comments, source locations for errors, and identities by which the lock file
// recognizes a declaration after an edit.
import type { DescMessage, DescService } from "@bufbuild/protobuf";
import type { CodecDef, Constant, Field, Literal, MessageDef, Template } from "../schema/model.js";

/** Returns where something was declared, as `file:line:column`. Called only when an error needs it. */
export type LazyLocation = () => string;

/** A field or an enum value. */
export interface DraftMember {
  /** Identifies the member across runs: its name in TypeScript, or its @protoName. */
  readonly id: string;
  readonly doc?: string;
}

/** A string of a template literal type. */
export interface DraftTemplates {
  readonly kind: "templates";
  readonly templates: readonly Template[];
}

export interface DraftCodec extends Pick<CodecDef, "type" | "source"> {
  /** Unique in the app. */
  readonly id: string;
  /** The built-in codec has none. */
  readonly exported?: ExportRef;
}

/** A type that is sent as `wire`, through `codecs` in that order. */
export interface DraftEncoded {
  readonly kind: "encoded";
  readonly codecs: readonly DraftCodec[];
  readonly wire: WireType;
}

/** The type of one value on the wire. A string names a scalar or one of the JSON messages. */
export type WireType = string | DraftTemplates | DraftType;
export type ValueType = WireType | DraftEncoded;

/** Separates a type into its codecs, if it has any, and its type on the wire. */
export function splitCodecs(type: ValueType): { codecs?: readonly DraftCodec[]; wire: WireType } {
  return typeof type !== "string" && type.kind === "encoded" ? type : { wire: type };
}

/** An export that weaver.gen.ts imports: a file path or package specifier, and the exported name. */
export interface ExportRef {
  readonly module: string;
  readonly name: string;
}

/** A field's value type, with modifiers such as repeated and optional. */
export interface FieldType
  extends Pick<Field, "repeated" | "keyType" | "absent" | "rest" | "stream" | "when" | "keyTemplates"> {
  readonly type: ValueType;
  readonly keyCodecs?: readonly DraftCodec[];
  readonly collectionCodecs?: readonly DraftCodec[];
}

export interface DraftField extends DraftMember, FieldType {
  readonly key: string;
  readonly location?: LazyLocation;
}

export interface DraftEnumValue extends DraftMember {
  readonly value: Literal;
}

export interface TypeName {
  /** The name that the type gets, unless another type has taken it. */
  readonly preferredName: string;
  /** Identifies the type across runs, such as `src/user.ts#User`. */
  readonly origin: string;
}

interface DeclaredType extends TypeName {
  readonly doc?: string;
  readonly location: LazyLocation;
}

export interface DraftMessage extends DeclaredType {
  readonly kind: MessageDef["kind"];
  readonly fields: DraftField[];
  readonly constants: Constant[];
}

export interface DraftEnum extends DeclaredType {
  readonly kind: "enum";
  readonly values: DraftEnumValue[];
}

export interface DraftImport extends TypeName {
  readonly kind: "imported";
  readonly schema: DescMessage;
  readonly exported: ExportRef;
}

export type DraftType = DraftMessage | DraftEnum | DraftImport;

export interface DraftMethod extends DraftMember {
  readonly name: string;
  readonly params: DraftField[];
  readonly result?: DraftField;
  readonly location: LazyLocation;
}

export interface DraftError {
  readonly message: DraftMessage;
  readonly className: string;
  /** The error's class and its base classes, nearest first. Entries are compared by identity. */
  readonly classChain: readonly { readonly name: string }[];
}

export interface DraftComponent {
  readonly name: string;
  readonly service: string;
  readonly doc?: string;
  readonly location: LazyLocation;
  readonly exported: ExportRef;
  /** The existing service that the component implements. If set, `methods` and `errors` are empty. */
  readonly existing?: { readonly descriptor: DescService; readonly exported: ExportRef };
  readonly methods: DraftMethod[];
  readonly errors: DraftError[];
  readonly settings?: DraftMessage;
}
