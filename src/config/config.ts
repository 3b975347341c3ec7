import { suggest, UserError } from "../component/user-error.js";
import { ConfigValue, PLACEMENT_KEYS, withAlias } from "./config-value.js";
import { type AppLimits, isComponentSection, readGroupLimits } from "./group-limits.js";
import { type AppOutline, exposedIn, type GrpcConfig, readGrpc, readMultiplex } from "./grpc-config.js";
import { LIMIT_KEYS, readLimits } from "./limits.js";
import { type ListenerSettings, readListeners } from "./listeners-config.js";
import { byComponent, type Group, readGroups, unknownComponent } from "./placement.js";
import type { SystemComponent } from "./system-components.js";
import { GATEWAY, GRPC_LISTENER, systemComponents } from "./system-components.js";
import type { TargetSchema } from "./target-schema.js";
import { readTelemetry, type TelemetryConfig } from "./telemetry-config.js";
import { readDurationMs } from "./units.js";

/** Keys of [serviceweaver] that a target's section may override. */
const OVERRIDABLE = [...PLACEMENT_KEYS, "env", "groups", ...LIMIT_KEYS];
const SHARED_SECTIONS = ["listeners", "grpc", "external", "telemetry"];

/** Values for the keys of [serviceweaver] that the config does not set, where they depend on the machine. */
export type Defaults = Iterable<[string, ConfigValue]>;

/** The part of a config that describes the app's processes. It must be known before any process starts. */
export interface ProcessConfig extends AppLimits {
  readonly target: TargetSchema;
  /** The components that the framework adds. They are in `groups` too. */
  readonly system: readonly SystemComponent[];
  readonly groups: readonly Group[];
  readonly singletons: readonly string[];
  readonly rolloutMs: number;
  /** Whether replicas call each other with mutual TLS. */
  readonly mtls: boolean;
}

/** A config file, checked, as it applies to one target. */
export interface Config extends ProcessConfig {
  readonly document: ConfigValue;
  readonly env: Readonly<Record<string, string>>;
  readonly listeners: ReadonlyMap<string, ListenerSettings>;
  readonly grpc: GrpcConfig | undefined;
  /** Whether unary calls between replicas share a stream. */
  readonly multiplex: boolean;
  /**
   * The [external] table, then the target's override. The service names can be checked only once the app is
   * loaded.
   */
  readonly external: readonly ConfigValue[];
  readonly telemetry: TelemetryConfig;
  /** Each component's sections. A later section overrides an earlier section. */
  readonly sections: ReadonlyMap<string, readonly ConfigValue[]>;
}

export function appTable(document: ConfigValue): Map<string, ConfigValue> {
  const section = document.child("serviceweaver");
  section
    .table()
    .get("args")
    ?.fail("components take no arguments. Move these to a component's settings, or to env.");
  const keys = ["name", "entry", "binary", ...OVERRIDABLE];
  return new Map(section.layers.flatMap((layer) => [...withAlias(layer.table(keys), "entry", "binary")]));
}

/** The entry file that a table names, if any. The table's other keys are not checked. */
export function entryIn(table: ConfigValue): ConfigValue | undefined {
  return [table.child("entry"), table.child("binary")].find(({ raw }) => typeof raw === "string");
}

/** A shared section and then the target's override of it, each as the config and then its overlay have it. */
export function layersOf(document: ConfigValue, target: string, section: string): ConfigValue[] {
  return [document, document.child(target)].flatMap((table) => table.child(section).layers);
}

/** The keys of [serviceweaver], as the target's section overrides them. */
export function appTableFor(document: ConfigValue, target: string): Map<string, ConfigValue> {
  return new Map([...appTable(document), ...document.child(target).table()]);
}

/** The `replicas` of [serviceweaver], and then the target's. */
export function replicaTables(document: ConfigValue, target: string): ConfigValue[] {
  return ["serviceweaver", target].flatMap((section) => document.child(section).child("replicas").layers);
}

/** A number of replicas under [grpc] is meant for the gateway. */
function refuseReplicasIn(grpc: readonly ConfigValue[]): void {
  const count = grpc.map((layer) => layer.child("replicas")).find(({ raw }) => typeof raw === "number");
  if (!count) return;
  throw new UserError(
    `${count.location}: ${count.name} is not a known key. For the gateway's processes, write replicas = { "${GATEWAY}" = ${count.raw} } under [serviceweaver].`,
  );
}

function targetSchema({ targets }: ConfigValue, name: string): TargetSchema {
  const schema = targets.find((target) => target.name === name);
  if (!schema) throw new Error(`the config was parsed without the target ${name}`);
  return schema;
}

export function readProcessConfig(
  document: ConfigValue,
  target: string,
  outline: AppOutline,
  defaults: Defaults = [],
): ProcessConfig {
  const schema = targetSchema(document, target);
  const grpc = layersOf(document, target, "grpc");
  refuseReplicasIn(grpc);
  const system = systemComponents(outline, exposedIn(grpc));
  const app = new Map([...defaults, ...appTableFor(document, target)]);
  const rollout = app.get("rollout");
  const names = [...outline, ...system].map(({ name }) => name);
  const groups = readGroups(app, replicaTables(document, target), names);
  const sections = [document.child("serviceweaver"), document.child(target)] as const;
  return {
    target: schema,
    system,
    groups,
    singletons: (app.get("singletons")?.list() ?? []).map((value) => value.string()),
    limits: readLimits(app),
    groupLimits: readGroupLimits(app, sections, schema.groupKeys ?? [], groups),
    rolloutMs: rollout ? readDurationMs(rollout, 0) : 0,
    mtls: app.get("mtls")?.boolean() ?? schema.mtlsByDefault ?? false,
  };
}

/** Each component's sections. Fails on any key that is not known. */
export function readSections(document: ConfigValue, target: string, outline: AppOutline): Config["sections"] {
  const names = outline.map((component) => component.name);
  const sections = new Map<string, ConfigValue[]>();
  const sectionsFor = ({ name, keys = [] }: TargetSchema): [string, ConfigValue][] =>
    document
      .child(name)
      .layers.flatMap((layer) => componentSections(layer, [...OVERRIDABLE, ...keys], names));
  // Check every local target's section now, so that a mistake is found before someone uses that target.
  for (const other of document.targets) if (other.isLocal) sectionsFor(other);
  for (const [name, section] of [
    ...document.layers.flatMap((layer) => componentSections(layer, document.appSections, names)),
    ...sectionsFor(targetSchema(document, target)),
  ]) {
    sections.set(name, [...(sections.get(name) ?? []), section]);
  }
  return sections;
}

export function resolveConfig(
  document: ConfigValue,
  target: string,
  outline: AppOutline,
  defaults?: Defaults,
): Config {
  const sections = readSections(document, target, outline);
  const layers = (section: string): ConfigValue[] => layersOf(document, target, section);
  const app = appTableFor(document, target);
  const processConfig = readProcessConfig(document, target, outline, defaults);
  return {
    document,
    ...processConfig,
    env: readEnv(app.get("env")),
    listeners: readListeners(processConfig.target.assignsAddresses ? [] : layers("listeners")),
    grpc: readGrpc(layers("grpc"), outline),
    multiplex: readMultiplex(layers("grpc")),
    external: layers("external"),
    telemetry: readTelemetry(layers("telemetry")),
    sections,
  };
}

/** Reads the `config` option of `start`, `startTest` or `simulate`. */
export function parseConfigOption(text: unknown, targets: readonly TargetSchema[]): ConfigValue {
  if (typeof text !== "string" || /^[^\n=#]*\.toml$/.test(text)) {
    throw new UserError('config must be TOML text. For a file, pass readFileSync("weaver.toml", "utf8").');
  }
  return ConfigValue.parse({ label: "config", text, targets }, process.env);
}

function componentSections(layer: ConfigValue, keys: string[], names: string[]): [string, ConfigValue][] {
  const known = [...keys, ...SHARED_SECTIONS];
  const others = [...layer.table()].filter(([key]) => !known.includes(key));
  for (const [key, value] of known.includes("groups") ? layer.child("groups").table() : [])
    if (isComponentSection(key, names)) others.push([`groups.${key}`, value]);
  return byComponent(others, names, (value, name) => {
    if (/[./]/.test(name)) unknownComponent(value, name, names);
    if (name === GATEWAY) {
      value.fail(
        `${GATEWAY} has no section. [grpc] configures it, and replicas and colocate under [serviceweaver] place it.`,
      );
    }
    const misplaced = layer.path.length === 0 && ["name", "entry", ...OVERRIDABLE].includes(name);
    const hint = misplaced ? "Put it under [serviceweaver]." : suggest(name, [...known, ...names]);
    return value.fail(`${value.name} is not a known key or component. ${hint}`);
  });
}

function readEnv(list: ConfigValue | undefined): Record<string, string> {
  const entries = (list?.list('a list such as ["TZ=UTC"]') ?? []).map((value) => {
    const match = /^([^=\0]+)=([^\0]*)$/.exec(value.string());
    return match?.slice(1) ?? value.fail(`${value.name} must have the form "NAME=value".`);
  });
  return Object.fromEntries(entries);
}

/** Fails if the config gives an address to a listener that no component declares. */
export function checkListenerNames(config: Config, listeners: Iterable<string>): void {
  const declared = [...listeners].filter((name) => name !== GRPC_LISTENER);
  for (const [name, { origin }] of config.listeners) {
    if (declared.includes(name)) continue;
    origin?.fail(
      `no component declares a listener named ${JSON.stringify(name)}. ${suggest(name, declared)}`,
    );
  }
}
