// Turns drafts into the final schema by assigning protobuf names and numbers, and keeps every assignment
// that is in the lock. This file names each package's RPCs and types. assign-members.ts names and
// numbers their fields and enum values.
import path from "node:path";
import type { DescFile } from "@bufbuild/protobuf";
import { isExposed } from "../../config/grpc-config.js";
import { outerClassOf } from "../../schema/file-options.js";
import {
  type ComponentSchema,
  localName,
  type MethodSchema,
  messageNames,
  packageOf,
  type Schema,
  type TypeDef,
} from "../../schema/model.js";
import { pascalCase } from "../../schema/names.js";
import { serviceSchema } from "../../schema/service.js";
import {
  type DraftComponent,
  type DraftEnum,
  type DraftImport,
  type DraftMessage,
  type DraftMethod,
  type DraftType,
  splitCodecs,
  type TypeName,
  type ValueType,
} from "../draft.js";
import { MemberAssigner, type SchemaRecords } from "./assign-members.js";
import { EMPTY_LOCK, type Lock, type LockedMethod } from "./lock.js";
import { Namespace, withUniqueSuffixes } from "./numbering.js";

/** Settings are never sent, so their types are left out of the lock and the .proto files. */
const SETTINGS_PACKAGE = "settings";
/** gRPC's code generators add these to a service's name, to name types in the same scope as the messages. */
const STUB_SUFFIXES = ["", "Client", "Server", "Grpc", "Stub", "Servicer"];

export interface AssignedSchema extends SchemaRecords {
  readonly schema: Schema;
  readonly imports: Map<string, DraftImport>;
}

interface Output extends Omit<AssignedSchema, "schema"> {
  readonly types: Record<string, TypeDef>;
}

export function assignSchema(
  components: readonly DraftComponent[],
  before: Lock,
  expose: readonly string[],
): AssignedSchema {
  const lock: Lock = { methods: {}, types: { ...before.types } };
  const output: Output = {
    types: {},
    lock,
    docs: new Map(),
    locations: new Map(),
    imports: new Map(),
    codecs: new Map(),
  };
  const schemas = new Map<DraftComponent, ComponentSchema>();
  const generated = components.filter((component) => !component.existing);
  const existing = components.flatMap((component) => component.existing?.descriptor.file ?? []);
  for (const name of new Set(generated.map(({ service }) => packageOf(service)))) {
    const members = generated.filter(({ service }) => packageOf(service) === name);
    for (const [draft, schema] of new PackageAssigner(name, before, output).services(
      members,
      expose,
      existing,
    ))
      schemas.set(draft, schema);
  }
  const settings = new PackageAssigner(SETTINGS_PACKAGE, EMPTY_LOCK, {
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

class PackageAssigner {
  private readonly namespace = new Namespace();
  private readonly members: MemberAssigner;
  private readonly names = new Map<DraftType, string>();

  constructor(
    private readonly name: string,
    private readonly before: Lock,
    private readonly output: Output,
  ) {
    this.members = new MemberAssigner(before, output, (type) => this.nameOf(type));
  }

  services(
    components: readonly DraftComponent[],
    expose: readonly string[],
    existing: readonly DescFile[],
  ): Map<DraftComponent, ComponentSchema> {
    this.reserveUserNames(existing);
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
        this.members.recordSource(service, draft);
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

  /** Assigns names and numbers to all types that are reachable from `roots`. */
  types(roots: readonly ValueType[]): void {
    const reached = new Set(roots.map((type) => splitCodecs(type).wire));
    for (const type of reached)
      if (typeof type !== "string" && "fields" in type)
        for (const field of type.fields) reached.add(splitCodecs(field.type).wire);
    const drafts: (DraftMessage | DraftEnum)[] = [];
    for (const type of reached) {
      if (typeof type === "string" || type.kind === "templates") continue;
      if (type.kind !== "imported") drafts.push(type);
      else {
        this.reserveUserNames([type.schema.file]);
        this.names.set(type, type.origin);
        this.output.imports.set(type.origin, type);
        this.output.types[type.origin] = { kind: "imported", schema: () => type.schema };
      }
    }
    const origins = withUniqueSuffixes(drafts.map((draft) => draft.origin));
    const named = drafts.map((draft, index) => ({ draft, origin: origins[index] as string }));
    const inPackage = Object.entries(this.before.types).filter(([name]) => packageOf(name) === this.name);
    const locked = new Map(inPackage.map(([name, { origin }]) => [origin, localName(name)]));
    const names = this.namespace.assign(
      named,
      ({ origin }) => locked.get(origin),
      ({ draft }) => candidateNames(draft),
    );
    for (const [index, draft] of drafts.entries()) this.names.set(draft, `${this.name}.${names[index]}`);
    this.members.reserveEnumValueNames(
      drafts.filter(({ kind }) => kind === "enum").map((draft) => this.nameOf(draft)),
    );
    for (const { draft, origin } of named)
      this.output.types[this.nameOf(draft)] = this.members.type(draft, origin);
  }

  nameOf(valueType: ValueType): string {
    const type = splitCodecs(valueType).wire;
    if (typeof type === "string") return type;
    return type.kind === "templates" ? "string" : (this.names.get(type) as string);
  }

  /** Reserves the names that the user's own .proto files declare in this package. */
  private reserveUserNames(files: readonly DescFile[]): void {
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
    const params = this.members.fields(request, request, "message", draft.params);
    const [result] = this.members.fields(response, response, "message", draft.result ? [draft.result] : []);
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
    this.members.recordSource(`${service}.${rpc}`, draft);
    for (const message of [request, response])
      this.members.recordSource(message, { location: draft.location });
    return { name: draft.name, rpc, params, result };
  }
}

/** The names that a type may take, in order of preference. The second is prefixed with the file's name. */
function candidateNames({ preferredName, origin }: TypeName): string[] {
  const file = origin.includes("#")
    ? path.basename(origin.slice(0, origin.indexOf("#"))).replace(/\..*/, "")
    : "";
  return file ? [preferredName, pascalCase(file) + preferredName] : [preferredName];
}
