// proto/weaver.lock.json: every name and number that was ever assigned. Users commit the file, so it is
// a stored format: a change needs a new version and a migration.
import { messageOf, UserError } from "../../component/user-error.js";
import { isPlainObject } from "../../schema/values.js";

const VERSION = 1;

/** A field or an enum value. */
export interface LockedMember {
  readonly no: number;
  readonly name: string;
  /** See `DraftMember.id`. */
  readonly id: string;
  /** As in a .proto file, such as `repeated string`. An enum value has none. */
  readonly type?: string;
  /** A request without this field is refused. */
  readonly required?: true;
  /** The value goes through a codec. */
  readonly codec?: true;
  /** The member was removed, and its number and name are reserved. */
  readonly removed?: true;
}

export interface LockedType {
  /** See `TypeName.origin`. */
  readonly origin: string;
  readonly kind: "message" | "oneof" | "enum";
  readonly members: readonly LockedMember[];
}

export interface LockedMethod {
  readonly service: string;
  readonly rpc: string;
  /** Whether the request and the response are streams. */
  readonly streaming: string;
  /** Other programs may call the method, so breaking changes are refused. */
  readonly exposed?: true;
  /** The messages of its component's listed errors, if it is exposed. */
  readonly errors?: readonly string[];
}

export interface Lock {
  /** By `component.method`. */
  readonly methods: Record<string, LockedMethod>;
  /** By full name. A type that is no longer used is kept, in case it is used again. */
  readonly types: Record<string, LockedType>;
}

export const EMPTY_LOCK: Lock = { methods: {}, types: {} };

function isLockedType(type: unknown): boolean {
  if (!isPlainObject(type) || !Array.isArray(type.members)) return false;
  const numbers = new Set(type.members.map((member) => member?.no));
  return (
    numbers.size === type.members.length &&
    type.members.every(
      (member) =>
        Number.isInteger(member?.no) &&
        member.no > 0 &&
        /^[A-Za-z]\w*$/.test(member.name) &&
        typeof member.id === "string",
    )
  );
}

export function parseLock(text: string, label: string): Lock {
  const damaged = (why: string): UserError =>
    new UserError(
      `${label}: ${why}. Restore it from version control, or resolve its merge conflict. Deleting it would renumber fields.`,
    );
  let lock: unknown;
  try {
    lock = JSON.parse(text);
  } catch (error) {
    throw damaged(`it is not valid JSON (${messageOf(error).split("\n")[0]})`);
  }
  if (isPlainObject(lock) && Number(lock.version) > VERSION) {
    throw new UserError(
      `${label}: it has format version ${lock.version}, and this weaver-ts reads version ${VERSION}. Upgrade weaver-ts.`,
    );
  }
  if (
    !isPlainObject(lock) ||
    lock.version !== VERSION ||
    !isPlainObject(lock.types) ||
    !isPlainObject(lock.methods)
  ) {
    throw damaged("it is not a lock file");
  }
  const [broken] = Object.entries(lock.types).find(([, type]) => !isLockedType(type)) ?? [];
  if (broken) throw damaged(`the entry of ${broken} is damaged, or uses a number twice`);
  const isMethod = (method: unknown): boolean => isPlainObject(method) && Array.isArray(method.errors ?? []);
  if (!Object.values(lock.methods).every(isMethod)) throw damaged("its list of methods is damaged");
  return lock as unknown as Lock;
}

/** One member to a line, in a fixed order, so that diffs and merges are easy to read. */
export function printLock({ methods, types }: Lock): string {
  const inline = (value: object): string => JSON.stringify(value, null, 1).replace(/\n */g, " ");
  const block = (open: string, lines: string[], close: string, indent: string): string =>
    lines.length === 0
      ? open + close
      : `${open}\n${lines.map((line) => `${indent}  ${line}`).join(",\n")}\n${indent}${close}`;
  const table = <T>(entries: Record<string, T>, print: (value: T) => string): string => {
    const lines = Object.keys(entries)
      .sort()
      .map((key) => `${JSON.stringify(key)}: ${print(entries[key] as T)}`);
    return block("{", lines, "}", "  ");
  };
  const printType = ({ origin, kind, members }: LockedType): string => {
    const lines = members
      .toSorted((a, b) => a.no - b.no)
      .map(({ no, name, id, type, required, codec, removed }) =>
        inline({ no, name, id, type, required, codec, removed }),
      );
    return block(
      "{",
      [
        `"origin": ${JSON.stringify(origin)}`,
        `"kind": "${kind}"`,
        `"members": ${block("[", lines, "]", "      ")}`,
      ],
      "}",
      "    ",
    );
  };
  return `${block("{", [`"version": ${VERSION}`, `"methods": ${table(methods, inline)}`, `"types": ${table(types, printType)}`], "}", "")}\n`;
}
