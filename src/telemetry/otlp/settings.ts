// OpenTelemetry's standard environment variables, as far as they concern export.
import { readFileSync } from "node:fs";
import path from "node:path";
import { messageOf, UserError } from "../../component/user-error.js";
import type { Environment } from "../../config/config-value.js";

const PROTOCOLS = ["http/protobuf", "http/json", "grpc"] as const;

export type Signal = "traces" | "metrics";

/** Where and how one signal is sent. */
export interface Destination {
  readonly signal: Signal;
  readonly url: string;
  readonly protocol: (typeof PROTOCOLS)[number];
  readonly headers: Record<string, string>;
  readonly gzip: boolean;
  readonly timeoutMs: number;
  readonly intervalMs: number;
  /** In PEM. */
  readonly tls: Record<"ca" | "cert" | "key", string | undefined>;
}

export interface OtlpSettings {
  readonly traces: Destination | undefined;
  readonly metrics: Destination | undefined;
  readonly resource: Record<string, string>;
}

/** Reads `key=value,key=value`. An error does not show the text, which may hold a secret. */
function pairs(name: string, text = ""): Record<string, string> {
  const entries = text.split(",").filter((pair) => pair.trim() !== "");
  try {
    return Object.fromEntries(
      entries.map((pair) => {
        const [, key, value] = /^\s*([^=\s]+)\s*=(.*)$/.exec(pair) as string[];
        return [key, decodeURIComponent((value as string).trim())];
      }),
    );
  } catch {
    throw new UserError(`${name} must have the form "key=value,key=value", with percent-encoded values.`);
  }
}

function milliseconds(name: string, text: string | undefined, fallback: number): number {
  const ms = text ? Number(text) : fallback;
  if (ms >= 1 && ms < 2 ** 31) return ms;
  throw new UserError(`${name} is "${text}". Give a number of milliseconds from 1 up.`);
}

function destination(signal: Signal, env: Environment, root: string): Destination | undefined {
  const upper = signal.toUpperCase();
  /** The variable that applies: the signal's own, or else the general one. */
  const variable = (key: string): [name: string, value: string | undefined] => {
    const own = `OTEL_EXPORTER_OTLP_${upper}_${key}`;
    const name = env[own] ? own : `OTEL_EXPORTER_OTLP_${key}`;
    return [name, env[name]?.trim() || undefined];
  };
  const [endpointName, endpoint] = variable("ENDPOINT");
  const exporters = env[`OTEL_${upper}_EXPORTER`]?.toLowerCase();
  if (exporters ? !exporters.split(/\s*,\s*/).includes("otlp") : !endpoint) return undefined;

  const [protocolName, given = "http/protobuf"] = variable("PROTOCOL");
  const protocol = PROTOCOLS.find((known) => known === given);
  if (!protocol) throw new UserError(`${protocolName} is "${given}". Use one of: ${PROTOCOLS.join(", ")}.`);
  let text = endpoint ?? `http://localhost:${protocol === "grpc" ? 4317 : 4318}`;
  if (protocol === "grpc" && !text.includes("://")) {
    text = `${variable("INSECURE")[1]?.toLowerCase() === "true" ? "http" : "https"}://${text}`;
  }
  if (!/^https?:\/\//i.test(text) || !URL.canParse(text)) {
    throw new UserError(`${endpointName} must be a URL such as "http://localhost:4318".`);
  }
  const url = new URL(text);
  if (!endpointName.includes(upper)) url.pathname = url.pathname.replace(/\/?$/, `/v1/${signal}`);

  const pem = (key: string): string | undefined => {
    const [name, file] = variable(key);
    try {
      return file && readFileSync(path.resolve(root, file), "utf8");
    } catch (error) {
      throw new UserError(`${name} names a file that cannot be read: ${messageOf(error)}.`);
    }
  };
  const interval = signal === "traces" ? "OTEL_BSP_SCHEDULE_DELAY" : "OTEL_METRIC_EXPORT_INTERVAL";
  return {
    signal,
    url: url.href,
    protocol,
    headers: pairs(...variable("HEADERS")),
    gzip: variable("COMPRESSION")[1] === "gzip",
    timeoutMs: milliseconds(...variable("TIMEOUT"), 10_000),
    intervalMs: milliseconds(interval, env[interval], signal === "traces" ? 5000 : 60_000),
    tls: { ca: pem("CERTIFICATE"), cert: pem("CLIENT_CERTIFICATE"), key: pem("CLIENT_KEY") },
  };
}

/** Undefined if nothing is to be exported. Paths start from `root`. */
export function otlpSettings(env: Environment, root: string): OtlpSettings | undefined {
  if (env.OTEL_SDK_DISABLED?.toLowerCase() === "true") return undefined;
  const [traces, metrics] = [destination("traces", env, root), destination("metrics", env, root)];
  if (!traces && !metrics) return undefined;
  const resource = pairs("OTEL_RESOURCE_ATTRIBUTES", env.OTEL_RESOURCE_ATTRIBUTES);
  if (env.OTEL_SERVICE_NAME) resource["service.name"] = env.OTEL_SERVICE_NAME;
  return { traces, metrics, resource };
}
