// Settles the drafts' names and numbers against the lock, which gives the final schema.
import path from "node:path";
import type { DescFile } from "@bufbuild/protobuf";
import { isExposed } from "../config/grpc-config.js";
import { outerClassOf } from "../schema/file-options.js";
import {
  type ComponentSchema,
  type Field,
  localName,
  type MethodSchema,
  messageNames,
  packageOf,
  type Schema,
  type TypeDef,
} from "../schema/model.js";
import { enumPrefix, pascalCase, snakeCase } from "../schema/names.js";
import { serviceSchema } from "../schema/service.js";
import { matchesTemplate } from "../schema/template.js";
import type {
  DraftComponent,
  DraftEnum,
  DraftField,
  DraftImport,
  DraftMessage,
  DraftMethod,
  DraftType,
  Place,
  Shape,
} from "./draft.js";
import { EMPTY_LOCK, type Lock, type LockedMember, type LockedMethod, type LockedType } from "./lock.js";
import { distinct, Namespace, numberMembers } from "./numbering.js";

/** Settings are never sent, so their types stand apart from the lock and the .proto files. */
const SETTINGS_PACKAGE = "settings";
/** What gRPC's code generators add to a service's name, for types that stand beside the messages. */
const STUB_SUFFIXES = ["", "Client", "Server", "Grpc", "Stub", "Servicer"];
const WIRE_NAMES: Record<string, string> = {
  buffer: "bytes",
  date: "google.protobuf.Timestamp",
  null: "google.protobuf.NullValue",
  undefined: "google.protobuf.NullValue",
};

export interface Layout {
  readonly schema: Schema;
  readonly lock: Lock;
  /** Comments and places, by the full name of a service, RPC, message, field, enum or enum value. */
  readonly docs: Map<string, string>;
  readonly places: Map<string, Place>;
  readonly imports: Map<string, DraftImport>;
}

interface Output extends Omit<Layout, "schema"> {
  readonly types: Record<string, TypeDef>;
}

export function layOut(
  components: readonly DraftComponent[],
  before: Lock,
  expose: readonly string[],
): Layout {
  const lock: Lock = { methods: {}, types: { ...before.types } };
  const output: Output = { types: {}, lock, docs: new Map(), places: new Map(), imports: new Map() };
  const schemas = new Map<DraftComponent, ComponentSchema>();
  const generated = components.filter((component) => !component.existing);
  const existing = components.flatMap((component) => component.existing?.descriptor.file ?? []);
  for (const name of new Set(generated.map(({ service }) => packageOf(service)))) {
    const members = generated.filter(({ service }) => packageOf(service) === name);
    for (const [draft, schema] of new PackageLayout(name, before, output).services(members, expose, existing))
      schemas.set(draft, schema);
  }
  const settings = new PackageLayout(SETTINGS_PACKAGE, EMPTY_LOCK, {
    ...output,
    lock: { methods: {}, types: {} },
  });
  settings.types(components.flatMap((component) => component.settings ?? []));
  const finished = components.map((draft) => ({
    ...((draft.existing
      ? serviceSchema(draft.existing.descriptor, draft.name).components[0]
      : schemas.get(draft)) as ComponentSchema),
    settings: draft.settings && settings.nameOf(draft.settings),
  }));
  return { ...output, schema: { components: finished, types: output.types } };
}

class PackageLayout {
  private readonly namespace = new Namespace();
  /** Enum values belong to the package, not to their enum. */
  private readonly valueNamespace = new Namespace();
  private readonly names = new Map<DraftType, string>();

  constructor(
    private readonly name: string,
    private readonly before: Lock,
    private readonly output: Output,
  ) {}

  services(
    components: readonly DraftComponent[],
    expose: readonly string[],
    existing: readonly DescFile[],
  ): Map<DraftComponent, ComponentSchema> {
    this.avoid(existing);
    this.namespace.take(outerClassOf(this.name));
    const rpcs = components.map(({ name, service, methods }) => {
      const locked = (method: DraftMethod): string | undefined =>
        method.id === method.name ? this.before.methods[`${name}.${method.name}`]?.rpc : undefined;
      const names = new Namespace().assign(methods, locked, ({ id }) => [pascalCase(id)]);
      const stubs = STUB_SUFFIXES.map((suffix) => service + suffix);
      for (const taken of [...stubs, ...names.flatMap((rpc) => messageNames(service, rpc))])
        this.namespace.take(localName(taken));
      return names;
    });
    const fields = components.flatMap(({ methods }) =>
      methods.flatMap(({ params, result }) => (result ? [...params, result] : params)),
    );
    this.types([
      ...fields.map((field) => field.type),
      ...components.flatMap((component) => component.errors.map((error) => error.message)),
    ]);
    return new Map(
      components.map((draft, index) => {
        const { name, service, errors } = draft;
        this.describe(service, draft);
        const methods = draft.methods.map((method, at) =>
          this.method(draft, method, rpcs[index]?.[at] as string, expose),
        );
        return [
          draft,
          {
            name,
            service,
            methods,
            errors: errors.length > 0 ? errors.map((error) => this.nameOf(error.message)) : undefined,
          },
        ];
      }),
    );
  }

  /** Names and lays out all types that `roots` reach. */
  types(roots: readonly Shape[]): void {
    const reached = new Set(roots);
    for (const type of reached)
      if (typeof type !== "string" && "fields" in type)
        for (const field of type.fields) reached.add(field.type);
    const drafts: (DraftMessage | DraftEnum)[] = [];
    for (const type of reached) {
      if (typeof type === "string" || type.kind === "templates") continue;
      if (type.kind !== "imported") drafts.push(type);
      else {
        this.avoid([type.schema.file]);
        this.names.set(type, type.origin);
        this.output.imports.set(type.origin, type);
        this.output.types[type.origin] = { kind: "imported", schema: () => type.schema };
      }
    }
    const distinctOrigins = distinct(drafts.map((draft) => draft.origin));
    const origins = new Map(drafts.map((draft, index) => [draft, distinctOrigins[index]]));
    const inPackage = Object.entries(this.before.types).filter(([name]) => packageOf(name) === this.name);
    const locked = new Map(inPackage.map(([name, { origin }]) => [origin, localName(name)]));
    const names = this.namespace.assign(
      drafts,
      (draft) => locked.get(origins.get(draft) as string),
      ({ wanted, origin }) => {
        const file = origin.includes("#")
          ? path.basename(origin.slice(0, origin.indexOf("#"))).replace(/\..*/, "")
          : "";
        return file ? [wanted, pascalCase(file) + wanted] : [wanted];
      },
    );
    for (const [index, draft] of drafts.entries()) {
      this.names.set(draft, `${this.name}.${names[index]}`);
      if (draft.kind === "enum") this.valueNamespace.take(`${enumPrefix(names[index] as string)}UNSPECIFIED`);
    }
    for (const draft of drafts) {
      const name = this.nameOf(draft);
      const origin = origins.get(draft) as string;
      this.describe(name, draft);
      if (draft.kind === "enum") this.output.types[name] = this.enum(name, origin, draft);
      else {
        const fields = this.fields(name, origin, draft.kind === "union" ? "oneof" : "message", draft.fields);
        if (draft.kind === "union") fields.sort((a, b) => a.no - b.no);
        this.output.types[name] = {
          kind: draft.kind,
          fields,
          constants: draft.constants.length > 0 ? draft.constants : undefined,
        };
      }
    }
  }

  nameOf(type: Shape): string {
    if (typeof type === "string") return type;
    return type.kind === "templates" ? "string" : (this.names.get(type) as string);
  }

  /** Leaves alone the names that the user's own .proto files declare in this package. */
  private avoid(files: readonly DescFile[]): void {
    const all = new Set(files);
    for (const file of all) {
      for (const dependency of file.dependencies) all.add(dependency);
      if (file.proto.package !== this.name) continue;
      for (const { name } of [...file.messages, ...file.enums, ...file.services]) this.namespace.take(name);
    }
  }

  private method(
    { name, service, errors }: DraftComponent,
    draft: DraftMethod,
    rpc: string,
    expose: readonly string[],
  ): MethodSchema {
    const [request, response] = messageNames(service, rpc);
    const params = this.fields(request, request, "message", draft.params);
    const [result] = this.fields(response, response, "message", draft.result ? [draft.result] : []);
    const input =
      params.some((param) => param.stream) && (params.length > 1 ? "parameters, then a stream" : "a stream");
    const streaming = `${input || "one request"} to ${result?.stream ? "a stream" : "one response"}`;
    const exposed = isExposed(expose, name, draft.name) || undefined;
    const locked: LockedMethod = {
      service,
      rpc,
      streaming,
      exposed,
      errors:
        exposed && errors.length > 0 ? errors.map((error) => this.nameOf(error.message)).sort() : undefined,
    };
    this.output.lock.methods[`${name}.${draft.name}`] = locked;
    this.describe(`${service}.${rpc}`, draft);
    for (const message of [request, response]) this.describe(message, { place: draft.place });
    return { name: draft.name, rpc, params, result };
  }

  private fields(
    message: string,
    origin: string,
    kind: LockedType["kind"],
    drafts: readonly DraftField[],
  ): Field[] {
    const namespace = new Namespace();
    if (kind === "oneof") namespace.take("value");
    const wanted = drafts.map((field) => ({
      id: field.id,
      name: snakeCase(field.rest ? field.key : field.id),
      type: this.wireType(field),
      required: (kind !== "oneof" && isRequired(field)) || undefined,
    }));
    const members = this.lockMembers(message, origin, kind, (before) =>
      numberMembers(wanted, before, namespace),
    );
    return drafts.map((draft, index) => {
      const { no, name } = members[index] as LockedMember;
      const { key, type, repeated, keyType, absent, rest, stream, when, keyTemplates } = draft;
      this.describe(`${message}.${name}`, draft);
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
      };
    });
  }

  private enum(fullName: string, origin: string, draft: DraftEnum): TypeDef {
    const prefix = enumPrefix(localName(fullName));
    const wanted = draft.values.map(({ id }) => ({
      id,
      name: prefix + (snakeCase(id, "") || "empty").toUpperCase(),
    }));
    const members = this.lockMembers(fullName, origin, "enum", (before) =>
      numberMembers(wanted, before, this.valueNamespace),
    );
    const values = draft.values.map((value, index) => {
      const { no, name } = members[index] as LockedMember;
      this.describe(`${fullName}.${name}`, value);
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

  private describe(fullName: string, { doc, place }: { doc?: string; place?: Place }): void {
    if (doc) this.output.docs.set(fullName, doc);
    if (place) this.output.places.set(fullName, place);
  }
}

/** Whether a field has no zero value to stand in for it. */
function isRequired({ type, repeated, absent }: DraftField): boolean {
  if (repeated || absent) return false;
  if (typeof type === "string") return type === "date";
  if (type.kind === "templates") return !matchesTemplate("", type.templates);
  if (type.kind === "union")
    return !type.fields.some((member) => member.type === "null" || member.type === "undefined");
  return type.kind !== "box";
}
