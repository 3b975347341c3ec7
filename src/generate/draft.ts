// The schema model before names and numbers are settled, with what the generator needs besides:
// comments, places for errors, and identities that the lock file can follow through edits.
import type { DescMessage } from "@bufbuild/protobuf";
import type { Constant, Field, Literal, MessageDef } from "../schema/model.js";

/** Where something was declared, as `file:line:column`. Worked out only when an error needs it. */
export type Place = () => string;

/** A field or an enum value. */
export interface DraftMember {
  /** What makes it the same member as before: its name in TypeScript, or its @protoName. */
  readonly id: string;
  readonly doc?: string;
}

/** How a value lies in a field. A string type is a scalar or one of the JSON messages. */
export interface Slot extends Pick<Field, "repeated" | "keyType" | "absent" | "rest" | "stream" | "when"> {
  readonly type: string | DraftType;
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
  /** The module that exports the schema, and the name that it has there. */
  readonly file: string;
  readonly exportName: string;
}

export type DraftType = DraftMessage | DraftEnum | DraftImport;

export interface DraftMethod extends DraftMember {
  readonly name: string;
  readonly params: DraftField[];
  readonly result?: DraftField;
  readonly place: Place;
}

export interface DraftComponent {
  readonly name: string;
  readonly service: string;
  readonly doc?: string;
  /** The module that exports it, and the name that it has there. */
  readonly file: string;
  readonly exportName: string;
  readonly methods: DraftMethod[];
  readonly errors: DraftMessage[];
  readonly settings?: DraftMessage;
}
