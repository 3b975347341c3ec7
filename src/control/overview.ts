// All that the dashboard shows of a running deployment, apart from its stored logs and traces.
import type { ConfigValue } from "../config/config-value.js";
import { variablesIn } from "../config/variables.js";
import type { Json } from "../schema/tagged-json.js";
import { isSecretName } from "../telemetry/logs/secrets.js";
import type { TrafficKey, TrafficPoint, TrafficSummary } from "../telemetry/metrics/traffic.js";
import type { Usage } from "../telemetry/report.js";
import type { ControlledDeployment } from "./controlled-deployment.js";
import type { Diagram } from "./diagram.js";
import { diagramOf } from "./diagram.js";
import type { DeploymentStatus } from "./status.js";

export interface Overview {
  readonly status: DeploymentStatus;
  readonly picture: Diagram;
  /** By process id. */
  readonly usage: Record<number, Usage>;
  readonly flows: TrafficSummary[];
  readonly chart: TrafficPoint[];
  /** The config as written, with `${NAME}` not expanded. */
  readonly config: Json;
  /** Config values that look secret. They are used only for redaction, and must never be shown. */
  readonly secrets: string[];
}

/** The strings whose config key or environment variable has a name that looks secret. */
function secretsIn(value: ConfigValue, env: Readonly<Record<string, string | undefined>>): string[] {
  const { raw } = value;
  if (Array.isArray(raw)) return value.list().flatMap((item) => secretsIn(item, env));
  if (value.isTable) return [...value.table().values()].flatMap((inner) => secretsIn(inner, env));
  if (typeof raw !== "string") return [];
  const secret = isSecretName(String(value.path.findLast((key) => typeof key === "string")));
  const variables = variablesIn(raw);
  if (variables.length === 0) return secret ? [raw] : [];
  return variables
    .filter(({ name }) => secret || isSecretName(name))
    .flatMap(({ name, fallback }) => [env[name] ?? [], fallback ?? []].flat());
}

export function overviewOf(deployment: ControlledDeployment, chart: TrafficKey | null): Overview {
  const { current, versions } = deployment.supervisor;
  const version = current ?? [...versions][0];
  const { traffic, usage } = deployment.monitor;
  const { plan, config } = version ?? {};
  const env = Object.entries(config?.env ?? {}).flatMap(([name, text]) => (isSecretName(name) ? [text] : []));
  const bigintToString = (_: string, value: unknown): unknown =>
    typeof value === "bigint" ? String(value) : value;
  return {
    status: deployment.status(),
    picture: version ? diagramOf(version.wiring, version.config) : { nodes: [], groups: [] },
    usage: Object.fromEntries(usage),
    flows: traffic.summaries(),
    chart: chart ? traffic.history(chart) : [],
    config: JSON.parse(JSON.stringify(config?.document.raw ?? {}, bigintToString)),
    secrets: plan && config ? [...env, ...secretsIn(config.document, plan.env)] : [],
  };
}
