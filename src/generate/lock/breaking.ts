// Compares the contract of the exposed methods with what the lock says it was.
import { localName, messageNames, packageOf } from "../../schema/model.js";
import type { AssignedSchema } from "./assign-schema.js";
import type { Lock, LockedMember, LockedType } from "./lock.js";

/** The named type within a field's type, such as `bank.v1.User` in `map<string, bank.v1.User>`. */
function typeNameIn(type: string | undefined): string {
  return /[\w.]+(?=>?$)/.exec(type ?? "")?.[0] ?? "";
}

function removalAdvice(kind: LockedType["kind"], { id }: LockedMember, isRequest: boolean): string {
  const tag = `add /** @protoName ${id} */ to the new name.`;
  if (kind === "oneof") return "Callers may still use it. Keep it beside the new one.";
  if (kind === "enum")
    return `Callers may still use it. Keep it, or if it is a renamed member of an enum, ${tag}`;
  return `${isRequest ? "What callers send in it would be lost" : "Callers would read it as empty"}. For a rename, ${tag}`;
}

/**
 * Returns a line for each change that would break an existing caller. `fallback` is the location shown
 * for a change that has no source location.
 */
export function findBreaks(
  before: Lock,
  { lock: after, locations }: AssignedSchema,
  fallback: string,
): string[] {
  const breaks: string[] = [];
  const compared = new Set<string>();
  const report = (at: string[], problem: string): void => {
    breaks.push(`${at.map((name) => locations.get(name)).find(Boolean)?.() ?? fallback}: ${problem}`);
  };

  function compare(name: string, method: string, isRequest: boolean): void {
    const [old, now] = [before.types[name], after.types[name]];
    if (!old || !now || compared.size === compared.add(`${isRequest} ${name}`).size) return;
    const reportMember = (member: LockedMember | undefined, problem: string): void =>
      report([`${name}.${member?.name}`, name], `${method}: ${problem}`);
    if (old.kind !== now.kind)
      return void reportMember(
        undefined,
        `${localName(name)} was a protobuf ${old.kind}, and is now a ${now.kind}.`,
      );
    const [oldMembers, members] = [old, now].map(
      (type) => new Map(type.members.filter(({ removed }) => !removed).map((member) => [member.no, member])),
    ) as [Map<number, LockedMember>, Map<number, LockedMember>];
    for (const oldMember of oldMembers.values()) {
      const member = members.get(oldMember.no);
      const what = `${localName(name)}.${oldMember.name}`;
      if (!member) {
        reportMember(
          undefined,
          `${what} was removed or renamed. ${removalAdvice(old.kind, oldMember, isRequest)}`,
        );
      } else if (member.type !== oldMember.type) {
        const renamed = typeNameIn(member.type) in after.types && typeNameIn(oldMember.type) in before.types;
        const hint = renamed
          ? ` For a rename, add /** @protoName ${localName(typeNameIn(oldMember.type))} */ to the type.`
          : "";
        reportMember(member, `${what} changed from ${oldMember.type} to ${member.type}.${hint}`);
      } else compare(typeNameIn(member.type), method, isRequest);
    }
    for (const member of members.values()) {
      if (!isRequest || !member.required || oldMembers.get(member.no)?.required) continue;
      const oldMember = oldMembers.get(member.no);
      if (oldMember && oldMember.type !== member.type) continue;
      // Giving a scalar field a codec, as from `string` to `Decimal`, leaves the wire as it was.
      if (oldMember && member.codec && !oldMember.codec && !member.type?.includes(".")) continue;
      reportMember(
        member,
        `${localName(name)}.${member.name} is now required, and calls without it would be refused. Make it optional.`,
      );
    }
  }

  const byRpc = new Map(
    Object.entries(after.methods).map(([name, method]) => [
      `${method.service}.${method.rpc}`,
      { name, ...method },
    ]),
  );
  for (const [name, old] of Object.entries(before.methods)) {
    if (!old.exposed) continue;
    const rpc = `${old.service}.${old.rpc}`;
    const now = byRpc.get(rpc);
    if (!now) {
      report(
        [old.service],
        `${name} was removed or renamed, and its callers would get UNIMPLEMENTED. For a method's rename, add /** @protoName ${localName(name)} */ to it.`,
      );
    } else if (now.exposed) {
      if (now.streaming !== old.streaming)
        report([rpc], `${name} went from ${old.streaming}, and now goes from ${now.streaming}.`);
      const [request, response] = messageNames(old.service, old.rpc);
      compare(request, now.name, true);
      compare(response, now.name, false);
      for (const error of old.errors ?? []) {
        if (now.errors?.includes(error)) compare(error, now.name, false);
        else {
          report(
            [old.service],
            `${packageOf(name)}: the error ${localName(error)} was removed or renamed, and callers may look for it. For a rename, add /** @protoName ${localName(error)} */ to the class.`,
          );
        }
      }
    }
  }
  return breaks;
}
