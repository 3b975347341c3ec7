// One version of an app, as plain data. A plan has all that a supervisor needs to run the version and
// to restart its replicas later, even if the sources have changed.
import type { FrozenCode } from "../component/frozen-code.js";
import { type Config, type Defaults, resolveConfig } from "../config/config.js";
import { type ConfigSource, ConfigValue, type Environment } from "../config/config-value.js";
import type { AppOutline } from "../config/grpc-config.js";
import type { Limits } from "../config/limits.js";
import type { Group } from "../config/placement.js";
import type { Address } from "../config/units.js";
import type { Identity } from "../grpc/identity.js";

/** The name and address of a supervisor on another machine. */
export interface MeshMember {
  readonly name: string;
  readonly host: string;
  readonly port: number;
  /** If set, peers accept this supervisor's routes only for these components. */
  readonly components?: readonly string[];
}

/**
 * A group's replicas under one supervisor. `ids` distinguish them from the replicas under other
 * supervisors.
 */
export type LocalGroup = Group & { readonly ids?: readonly string[] };

/** What `--inspect` and `--inspect-brk` ask for. */
export interface InspectOptions {
  readonly address: Address;
  /** The component whose process is debugged. Undefined if the app has one process. */
  readonly component?: string | undefined;
  /** Whether to wait for a debugger, and pause at the app's first statement. */
  readonly breaksAtStart: boolean;
}

export interface Plan {
  /**
   * The version of weaver-ts that made the plan. A supervisor runs only plans of its own weaver-ts
   * version.
   */
  readonly framework: string;
  readonly app: string;
  readonly target: string;
  /** A hash of the code and the config. */
  readonly version: string;
  /** The config file's folder, which is each replica's working directory. */
  readonly root: string;
  readonly source: ConfigSource;
  readonly env: Environment;
  readonly outline: AppOutline;
  /** The code, or the folder in which an artifact has it. */
  readonly code: FrozenCode | string;
  /** The Node executable, and the script that a replica runs. */
  readonly node: string;
  readonly replicaMain: string;
  /** The groups to run here, if the rest of the app runs elsewhere or not at all. */
  readonly localGroups?: readonly LocalGroup[];
  /** Turns on mutual TLS, with an identity for each group that runs here. */
  readonly identities?: Readonly<Record<string, Identity>>;
  /**
   * The IP address at which replicas accept calls, each on a free port by default. If unset, replicas
   * use Unix sockets.
   */
  readonly network?: { readonly host: string; readonly port?: number };
  /** Set if the rest of the app runs under other supervisors. */
  readonly mesh?: {
    readonly self: MeshMember;
    /**
     * All supervisors, including `self`, if they are known in advance. Their rollouts are then
     * synchronized.
     */
    readonly members?: readonly MeshMember[];
  };
  /** Listener addresses that override the config. */
  readonly addresses?: Readonly<Record<string, Address>>;
  /** Uses free ports instead of the config's addresses. Tests set this. */
  readonly freePorts?: boolean;
  /**
   * For `weaver dev`: the version gets all new connections immediately, and drains only briefly when it
   * stops.
   */
  readonly fastRollout?: boolean;
  /** For `weaver dev`: warns of colocated calls that would behave differently across processes. */
  readonly checkCalls?: boolean;
  /** For `weaver dev`: a script that Node loads first, in each replica, its workers and its children. */
  readonly preload?: string;
  readonly inspect?: InspectOptions | undefined;
  /** The names of the fakes that the test's process serves, if a test made this plan. */
  readonly faked?: readonly string[];
}

/** A week, which is as good as no limit and still fits in a timer. */
const NO_LIMIT_MS = 7 * 24 * 3600_000;

export function configOf(
  plan: Pick<Plan, "source" | "env" | "target" | "outline" | "inspect">,
  defaults?: Defaults,
): Config {
  const config = resolveConfig(ConfigValue.parse(plan.source, plan.env), plan.target, plan.outline, defaults);
  if (!plan.inspect || config.target.isOneProcess) return config;
  // The other processes cannot tell when the debugged process is paused, and any of them may wait for it.
  const lift = (limits: Limits): Limits => ({
    ...limits,
    callTimeoutMs: NO_LIMIT_MS,
    startTimeoutMs: NO_LIMIT_MS,
    healthTimeoutMs: NO_LIMIT_MS,
  });
  const groupLimits = new Map([...config.groupLimits].map(([name, limits]) => [name, lift(limits)]));
  // With one replica, every call to the component reaches the debugger.
  const groups = config.groups.map((group) => (isInspected(plan, group) ? { ...group, replicas: 1 } : group));
  return { ...config, limits: lift(config.limits), groupLimits, groups };
}

export function isInspected({ inspect }: Pick<Plan, "inspect">, { components }: Group): boolean {
  return inspect !== undefined && (!inspect.component || components.includes(inspect.component));
}

/** The groups to run under this supervisor. */
export function groupsOf(plan: Pick<Plan, "app" | "localGroups">, config: Config): readonly LocalGroup[] {
  if (plan.localGroups) return plan.localGroups;
  if (!config.target.isOneProcess) return config.groups;
  const components = config.groups.flatMap((group) => group.components);
  return [{ name: plan.app, components, replicas: 1, singleton: config.singletons.length > 0 }];
}
