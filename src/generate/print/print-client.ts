// Prints weaver.client.ts: the exposed part of the app, with a stub for each component and error class.
// That file imports only types and codecs from the server's modules, so a client runs no server code.
import { exposedComponents } from "../../config/grpc-config.js";
import { displayPath } from "../../config/project.js";
import { JSON_TYPES, localName, reachableTypes } from "../../schema/model.js";
import { pascalCase } from "../../schema/names.js";
import type { DraftComponent, DraftError } from "../draft.js";
import type { AssignedSchema } from "../lock/assign-schema.js";
import { IDENTIFIER, type ModulePaths, ModulePrinter } from "./print-module.js";

const BUILT_IN_ERROR = /^(Status|RemoteCall|Aggregate|Eval|Range|Reference|Syntax|Type|URI)Error$/;
/** Names that the generated module uses itself, so no stub may take them. */
const RESERVED_NAMES = [
  "app",
  "App",
  "defineApp",
  "clientComponent",
  "clientError",
  "InstanceType",
  "default",
];

/** Returns undefined if nothing is exposed. Warnings are added to `notes`. */
export function printClient(
  assigned: AssignedSchema,
  drafts: readonly DraftComponent[],
  expose: readonly string[],
  paths: ModulePaths,
  notes: string[],
): string | undefined {
  const exposed = exposedComponents(assigned.schema.components, expose).map((schema) => {
    const draft = drafts.find(({ name }) => name === schema.name) as DraftComponent;
    return { schema: { ...schema, settings: undefined }, draft };
  });
  if (exposed.length === 0) return undefined;
  const printer = new ModulePrinter(assigned, paths);
  for (const name of RESERVED_NAMES) printer.names.take(name);
  const claim = (written: string, fullName: string): string =>
    printer.names.claim([
      ...(IDENTIFIER.test(written) ? [written] : []),
      pascalCase(localName(fullName)),
      pascalCase(fullName),
    ]);
  const typeOf = (draft: DraftComponent): string => `typeof ${printer.reference(draft.exported, true)}`;
  const names = exposed.map(({ draft }) => claim(draft.exported.name, draft.name));

  const statements: string[] = [];
  const classes = new Map<unknown, string>();
  const identity = (error: DraftError): unknown => error.classChain[0] ?? error;
  const errors = exposed
    .flatMap(({ draft }) => draft.errors.map((error, index) => ({ draft, error, index })))
    // A base class is declared before its subclasses.
    .sort((a, b) => a.error.classChain.length - b.error.classChain.length);
  for (const { draft, error, index } of errors) {
    if (classes.has(identity(error))) continue;
    const base = error.classChain.find((each) => classes.has(each) || BUILT_IN_ERROR.test(each.name));
    const name = claim(error.className, error.message.preferredName);
    const args = [
      JSON.stringify(error.className),
      classes.get(base) ?? JSON.stringify(base?.name ?? "Error"),
    ];
    classes.set(identity(error), name);
    statements.push(
      `export const ${name} = clientError<${typeOf(draft)}, ${index}>(${args.join(", ")});\n` +
        `export type ${name} = InstanceType<typeof ${name}>;`,
    );
  }

  const components = exposed.map(({ schema, draft }, index) => {
    const name = names[index] as string;
    const methods = schema.methods.map((method) => JSON.stringify(method.name)).join(" | ");
    const listed = draft.errors.map((error) => classes.get(identity(error))).join(", ");
    statements.push(
      `export const ${name} = clientComponent<${typeOf(draft)}, ${methods}>(${JSON.stringify(draft.name)}, [${listed}]);`,
    );
    return printer.component(schema, draft, name);
  });
  const roots = exposed.flatMap(({ schema: { methods, errors = [] } }) => [
    ...methods
      .flatMap(({ params, result }) => (result ? [...params, result] : params))
      .map(({ type }) => type),
    ...errors,
  ]);
  const types = [...reachableTypes(assigned.schema.types, roots).keys()].filter(
    (name) => !(name in JSON_TYPES),
  );
  const helpers = errors.length > 0 ? ["clientComponent", "clientError"] : ["clientComponent"];
  const text = printer.print({ client: true, components, types }, helpers, statements);
  const codecModules = printer.codecs().map(({ exported }) => exported?.module);
  for (const module of new Set(drafts.map(({ exported }) => exported.module))) {
    if (!codecModules.includes(module)) continue;
    notes.push(
      `${displayPath(module)}: weaver.client.ts imports a codec from here, so a client loads this module's components too. Move the codec to a module without components.`,
    );
  }
  return text;
}
