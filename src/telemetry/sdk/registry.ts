// The global object in which every copy of @opentelemetry/api keeps its providers.
//
// The API accepts one registration for each kind of provider, and only from one exact version of itself.
// So the framework registers nothing, which would lock out the app's SDK. A replica instead makes the
// global answer with the framework's providers for each kind that the app has not registered.
//
// The API reads the global to get a provider, and assigns the global to itself just before it registers
// one. That assignment is how a registration is told from a read.
import { readFileSync } from "node:fs";
import path from "node:path";
import type * as otel from "@opentelemetry/api";
import { callerFile } from "../../component/caller-file.js";
import { findUpwards } from "../../config/project.js";

const API = "@opentelemetry/api";
const KEY = Symbol.for("opentelemetry.js.api.1");
/** A copy of the API ignores a global whose minor version is below its own. */
const READABLE_BY_ALL = "1.999.0";

export interface Providers {
  readonly context?: otel.ContextManager;
  readonly propagation?: otel.TextMapPropagator;
  readonly trace?: otel.TracerProvider;
  readonly metrics?: otel.MeterProvider;
}

type Registry = Providers & { version?: string | undefined };

const NONE: Providers = {};
const globals = globalThis as { [KEY]?: Registry };
/** What the app has registered, once `provideDefaults` has replaced the global. */
let appRegistry: Registry | undefined;

/** The providers that the app has registered, with whichever version of the API. */
export function sdk(): Providers {
  return appRegistry ?? globals[KEY] ?? NONE;
}

/** The version of the copy of the API that `file` is part of. Undefined for a copy that was bundled. */
function apiVersionAt(file: string): string | undefined {
  const manifest = findUpwards(path.dirname(file), "package.json");
  try {
    const { name, version } = JSON.parse(readFileSync(manifest as string, "utf8"));
    return name === API ? version : undefined;
  } catch {
    return undefined;
  }
}

/** Gives the API's users each of `defaults` for as long as the app has registered no provider of its kind. */
export function provideDefaults(defaults: Required<Providers>, warn: (problem: string) => void): void {
  let registry: Registry = globals[KEY] ?? {};
  let isRegistering = false;
  const warned = new Set<string>();
  const view = new Proxy<Registry>(
    {},
    {
      get(_, kind: keyof Providers | "version") {
        if (isRegistering) return registry[kind];
        return kind === "version" ? READABLE_BY_ALL : (registry[kind] ?? defaults[kind]);
      },
      set: (_, kind, provider) => Reflect.set(registry, kind, provider),
      deleteProperty: (_, kind) => Reflect.deleteProperty(registry, kind),
    },
  );
  const get = (): Registry => {
    isRegistering = false;
    return view;
  };
  const set = (assigned: Registry | undefined): void => {
    isRegistering = assigned === view;
    if (!isRegistering) appRegistry = registry = assigned ?? {};
    else if (!registry.version) {
      const file = callerFile(set) ?? "";
      registry.version = apiVersionAt(file);
      if (registry.version || warned.has(file)) return;
      warned.add(file);
      warn(
        `${file} has a bundled copy of ${API}, which cannot register once the replica has started. Leave ${API} out of that bundle, or preload the file with NODE_OPTIONS.`,
      );
    }
  };
  appRegistry = registry;
  Object.defineProperty(globalThis, KEY, { get, set, configurable: true });
}
