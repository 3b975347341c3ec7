// The schema model before names and numbers are settled, with what the generator needs besides:
// comments, places for errors, and identities that the lock file can follow through edits.
import type { DescMessage, DescService } from "@bufbuild/protobuf";
import type { Constant, Field, Literal, MessageDef, Template } from "../schema/model.js";

/** Where something was declared, as `file:line:column`. Worked out only when an error needs it. */
export type Place = () => string;

/** A field or an enum value. */
export interface DraftMember {
  /** What makes it the same member as before: its name in TypeScript, or its @protoName. */
  readonly id: string;
  readonly doc?: string;
}

/** A string of a template literal type. */
export interface DraftTemplates {
  readonly kind: "templates";
  readonly templates: readonly Template[];
}

/** The type of one value. A string names a scalar or one of the JSON messages. */
export type Shape = string | DraftTemplates | DraftType;

/** Where weaver.gen.ts finds something: a file's path or a package's specifier, and the name there. */
export interface Export {
  readonly module: string;
  readonly name: string;
}

/** How a value lies in a field. */
export interface Slot
  extends Pick<Field, "repeated" | "keyType" | "absent" | "rest" | "stream" | "when" | "keyTemplates"> {
  readonly type: Shape;
}

export interface DraftField extends DraftMember, Slot {
  readonly key: string;
  readonly place?: Place;
}

export interface DraftValue extends DraftMember {
  readonly value: Literal;
}

export interface TypeName {
  /** The name that it gets unless another type has it. */
  readonly wanted: string;
  /** What makes it the same type as before, such as `src/user.ts#User`. */
  readonly origin: string;
}

interface Named extends TypeName {
  readonly doc?: string;
  readonly place: Place;
}

export interface DraftMessage extends Named {
  readonly kind: MessageDef["kind"];
  readonly fields: DraftField[];
  readonly constants: Constant[];
}

export interface DraftEnum extends Named {
  readonly kind: "enum";
  readonly values: DraftValue[];
}

export interface DraftImport extends TypeName {
  readonly kind: "imported";
  readonly schema: DescMessage;
  readonly exported: Export;
}

export type DraftType = DraftMessage | DraftEnum | DraftImport;

export interface DraftMethod extends DraftMember {
  readonly name: string;
  readonly params: DraftField[];
  readonly result?: DraftField;
  readonly place: Place;
}

export interface DraftError {
  readonly message: DraftMessage;
  readonly className: string;
  /** Its class and those that it extends, nearest first. Each is compared by identity. */
  readonly lineage: readonly { readonly name: string }[];
}

export interface DraftComponent {
  readonly name: string;
  readonly service: string;
  readonly doc?: string;
  readonly place: Place;
  readonly exported: Export;
  /** The existing service that it implements. Then it has no methods or errors to lay out. */
  readonly existing?: { readonly descriptor: DescService; readonly exported: Export };
  readonly methods: DraftMethod[];
  readonly errors: DraftError[];
  readonly settings?: DraftMessage;
}
