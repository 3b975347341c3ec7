// The [kube] and [gke] sections. They are read on the deploying machine, with its variables.
import { suggest } from "../../component/user-error.js";
import { layersOf } from "../../config/config.js";
import type { ConfigValue } from "../../config/config-value.js";
import { groupTables } from "../../config/group-limits.js";
import { type Affinity, readAffinity } from "../../config/listeners-config.js";
import type { Group } from "../../config/placement.js";
import { GRPC_LISTENER } from "../../config/system-components.js";
import { readAddress, readDurationMs } from "../../config/units.js";
import type { Release } from "../../release/release.js";
import { label, serviceName } from "./names.js";

export const BUILDERS = ["docker", "podman", "buildah"] as const;
const LISTENER_KEYS = [
  "public",
  "hostname",
  "public_hostname",
  "port",
  "service",
  "annotations",
  "tls_secret",
  "affinity",
  "address",
  "local_address",
];
const DEFAULT_REQUESTS = { cpu: "250m", memory: "256Mi" };
const DEFAULT_MAX_REPLICAS = 10;

const PART = "[a-z0-9]([-a-z0-9]*[a-z0-9])?";
const PATH_PART = "[a-z0-9]+((\\.|_{1,2}|-+)[a-z0-9]+)*";
/** The formats of string values: each has a pattern, and a description for error messages. */
const FORMATS = {
  label: [new RegExp(`^(?=.{1,63}$)${PART}$`), 'up to 63 lowercase letters, digits and "-"'],
  service: [
    new RegExp(`^(?=[a-z].{0,62}$)${PART}$`),
    'a letter, then up to 62 lowercase letters, digits and "-"',
  ],
  name: [
    new RegExp(`^(?=.{1,253}$)${PART}(\\.${PART})*$`),
    'a Kubernetes name: lowercase letters, digits, "-" and "."',
  ],
  hostname: [
    new RegExp(`^(?=.{1,253}$)(?![\\d.]+$)(\\*\\.)?${PART}(\\.${PART})*$`),
    'a host name in lowercase, such as "shop.example.com", with no scheme or port',
  ],
  repo: [
    new RegExp(`^\\w[\\w.-]*(:\\d+)?(/${PATH_PART})*/?$`),
    'a registry and a path in lowercase, such as "registry.example.com/team"',
  ],
  image: [
    new RegExp(`^${PATH_PART}(/${PATH_PART})*$`),
    "an image's name in lowercase, with no tag: the tag is the code's hash",
  ],
  base: [/^\w[\w./:@-]*$/, 'an image that has Node, such as "node:22-slim"'],
  platform: [/^linux\/(amd64|arm64)$/, '"linux/amd64" or "linux/arm64"'],
  quantity: [/^\d+(\.\d+)?(m|k|[MGTP]|[KMGTP]i)?$/, 'a Kubernetes quantity, such as "500m" or "512Mi"'],
  word: [/^[^\s\0]([^\0]*)$/, "a name"],
} as const;

export interface Resources {
  readonly requests: Record<string, string>;
  readonly limits?: Record<string, string>;
}

export interface GroupConfig {
  readonly minReplicas: number;
  readonly maxReplicas: number;
  /** The autoscaler's target, in percent of the CPU request. */
  readonly targetCpu: number;
  readonly resources: Resources;
  /** Secrets whose keys become variables. */
  readonly secrets: readonly string[];
  readonly storage: string;
}

export interface ListenerConfig {
  readonly isPublic: boolean;
  readonly hostname: string | undefined;
  readonly tlsSecret: string | undefined;
  /** The name and port of its Service. */
  readonly service: string;
  readonly port: number;
  readonly annotations: Record<string, string>;
  readonly affinity: Affinity;
}

export interface KubeConfig {
  readonly repo: string | undefined;
  readonly image: string;
  readonly baseImage: string;
  readonly platform: string;
  readonly builder: (typeof BUILDERS)[number] | undefined;
  readonly serviceAccount: string | undefined;
  /** The Secret to mount at each folder. */
  readonly mounts: ReadonlyMap<string, string>;
  readonly storageClass: string | undefined;
  readonly ingressClass: string | undefined;
  readonly deployTimeoutMs: number;
  readonly groups: ReadonlyMap<string, GroupConfig>;
  readonly listeners: ReadonlyMap<string, ListenerConfig>;
}

/** Where an app is deployed. */
export interface Destination {
  readonly namespace: string | undefined;
  readonly context: string | undefined;
  readonly regions: readonly ConfigValue[];
  readonly project: string | undefined;
}

function text(value: ConfigValue, format: keyof typeof FORMATS): string {
  const [pattern, expected] = FORMATS[format];
  const found =
    format === "quantity" && typeof value.raw === "number" ? String(value.raw) : value.string(expected);
  return pattern.test(found) ? found : value.fail(`${value.name} must be ${expected}.`);
}

function optional(value: ConfigValue | undefined, format: keyof typeof FORMATS): string | undefined {
  return value?.raw === undefined ? undefined : text(value, format);
}

export function readDestination(section: ConfigValue): Destination {
  const regions = section.table().get("regions")?.list() ?? [];
  if (section.name === "gke" && regions.length === 0) {
    section.fail('[gke] names no region. Add regions = ["us-west1"], with a kubectl context for each.');
  }
  const names = regions.map((value) => text(value, "word"));
  const duplicate = regions[names.findIndex((name, index) => names.indexOf(name) < index)];
  duplicate?.fail(`${duplicate.string()} is in regions twice. Remove one.`);
  return {
    namespace: optional(section.child("namespace"), "label"),
    context: optional(section.child("context"), "word"),
    project: optional(section.child("project"), "word"),
    regions,
  };
}

export function readKubeConfig(document: ConfigValue, release: Release): KubeConfig {
  const section = document.child(release.target.name);
  const table = section.table();
  const builder = table.get("builder");
  const timeout = table.get("deploy_timeout");
  const mounts = [...section.child("mounts").table()].map(([dir, value]): [string, string] => {
    if (
      !/^(\/[\w@+-][\w.@+-]*)+$/.test(dir) ||
      /^\/(weaver|tmp$|(etc|var|var\/lib)$|(etc|var\/lib)\/weaver)(\/|$)/.test(dir)
    ) {
      value.fail(`${value.name} must name a folder of its own by its full path, such as "/etc/tls".`);
    }
    return [dir, text(value, "name")];
  });
  return {
    repo: optional(table.get("repo"), "repo")?.replace(/\/$/, ""),
    image: optional(table.get("image"), "image") ?? label([release.app]),
    baseImage: optional(table.get("base_image"), "base") ?? defaultBaseImage(),
    platform: optional(table.get("platform"), "platform") ?? "linux/amd64",
    builder:
      builder &&
      (BUILDERS.find((name) => name === builder.string()) ??
        builder.fail(
          `${builder.name} is not a tool that builds images. ${suggest(builder.string(), BUILDERS)}`,
        )),
    serviceAccount: optional(table.get("service_account"), "name"),
    mounts: new Map(mounts),
    storageClass: optional(table.get("storage_class"), "name"),
    ingressClass: optional(table.get("ingress_class"), "name"),
    deployTimeoutMs: timeout ? readDurationMs(timeout, 1000) : 10 * 60_000,
    groups: readGroups(section, release.groups),
    listeners: readListeners(document, release),
  };
}

/** The same major version of Node as on this machine, because the add-ons were built for that version. */
function defaultBaseImage(): string {
  return `docker.io/library/node:${process.versions.node.split(".")[0]}-slim`;
}

function readGroups(section: ConfigValue, groups: readonly Group[]): Map<string, GroupConfig> {
  const tables = groupTables(section, groups);
  const entries = groups.map((group): [string, GroupConfig] => [
    group.name,
    readGroup(group, section, tables.get(group.name)?.table() ?? new Map()),
  ]);
  return new Map(entries);
}

function readGroup(group: Group, section: ConfigValue, own: Map<string, ConfigValue>): GroupConfig {
  const [min, max] = [own.get("min_replicas"), own.get("max_replicas")];
  for (const value of group.singleton ? [min, max] : []) {
    if (value && value.number() !== 1)
      value.fail(`${group.name} is a singleton, so it has one replica. Remove ${value.name}.`);
  }
  const minReplicas = min?.integer(1, 1000) ?? Math.min(group.replicas, max?.integer(1, 1000) ?? Infinity);
  const layers = [section.table(), own];
  const amounts = (kind: string): Record<string, string> =>
    Object.fromEntries(
      layers
        .flatMap((layer) => [
          ...(layer.get("resources")?.table(["requests", "limits"]).get(kind)?.table() ?? []),
        ])
        .map(([name, value]) => {
          const known = ["cpu", "memory", "ephemeral-storage"];
          if (!known.includes(name) && !name.includes("/"))
            value.fail(`${value.name} is not a resource. ${suggest(name, known)}`);
          return [name, text(value, "quantity")];
        }),
    );
  const limits = amounts("limits");
  // A default request might be above the limit, which Kubernetes refuses.
  const requests = { ...DEFAULT_REQUESTS, ...limits, ...amounts("requests") };
  return {
    minReplicas,
    maxReplicas: max?.integer(minReplicas, 1000) ?? Math.max(minReplicas, DEFAULT_MAX_REPLICAS),
    targetCpu: own.get("target_cpu")?.integer(1, 1000) ?? 80,
    resources: Object.keys(limits).length > 0 ? { requests, limits } : { requests },
    secrets: layers
      .flatMap((layer) => layer.get("secrets")?.list() ?? [])
      .map((value) => text(value, "name")),
    storage: optional(own.get("storage") ?? section.child("storage"), "quantity") ?? "1Gi",
  };
}

function readListeners(
  document: ConfigValue,
  { app, target: { name: target }, listeners }: Release,
): Map<string, ListenerConfig> {
  const section = document.child(target).child("listeners");
  const names = [...listeners.keys()];
  for (const [name, value] of [...document.child("listeners").table(), ...section.table()]) {
    if (!listeners.has(name))
      value.fail(`no component declares a listener named ${JSON.stringify(name)}. ${suggest(name, names)}`);
  }
  const [hostnames, services] = [new Set<string>(), new Set<string>()];
  const entries = names.map((name): [string, ListenerConfig] => {
    const table = section.child(name).table(LISTENER_KEYS);
    const address = table.get("address") ?? table.get("local_address");
    address?.fail(
      `Kubernetes gives a listener its address. Replace ${address.name} with port, public or hostname.`,
    );
    const host = table.get("hostname") ?? table.get("public_hostname");
    const hostname = optional(host, "hostname");
    if (hostname && hostnames.has(hostname))
      host?.fail(`two listeners have the host name ${hostname}. Give each its own.`);
    if (hostname) hostnames.add(hostname);
    const tls = table.get("tls_secret");
    if (!hostname) tls?.fail(`${tls.name} is for an Ingress, so it needs a hostname beside it.`);
    const port =
      table.get("port")?.integer(1, 65535) ?? (name === GRPC_LISTENER ? grpcPort(document, target) : 80);
    const isPublic = table.get("public")?.boolean() ?? table.has("public_hostname");
    const service = optional(table.get("service"), "service") ?? serviceName(app, name);
    if (services.has(service))
      section.child(name).fail(`two listeners have the Service ${service}. Give each its own.`);
    services.add(service);
    const pairs = [...(table.get("annotations")?.table() ?? [])].map(([key, value]) => [key, value.string()]);
    const annotations = Object.fromEntries(pairs);
    const shared = document.child("listeners").child(name).layers.map(readAffinity).findLast(Boolean);
    const affinity = readAffinity(section.child(name)) ?? shared ?? "none";
    const tlsSecret = optional(tls, "name");
    return [name, { isPublic, hostname, tlsSecret, service, port, annotations, affinity }];
  });
  return new Map(entries);
}

/**
 * The port of the [grpc] address. A pod serves that port to the whole cluster, whatever host the address
 * has.
 */
function grpcPort(document: ConfigValue, target: string): number {
  const layers = layersOf(document, target, "grpc");
  const table = new Map(layers.flatMap((layer) => [...layer.table()]));
  if (!table.get("tls")?.isTable && table.get("insecure")?.raw !== true) {
    (layers.find(({ raw }) => raw !== undefined) as ConfigValue).fail(
      `on Kubernetes, [grpc] can be reached from other machines, and it has no TLS. Give it tls, or add grpc.insecure = true under [${target}].`,
    );
  }
  const address = table.get("address");
  return (address && !address.hasVariable && readAddress(address).port) || 9000;
}
