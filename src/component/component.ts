import type { DescService } from "@bufbuild/protobuf";
import type { Meter } from "@opentelemetry/api";
import type { Logger } from "pino";
import type { Listener } from "./listener.js";
import { checkService, type ServiceClient, type ServiceImplementation } from "./protobuf-service.js";
import type { Settings } from "./settings.js";
import { suggest, UserError } from "./user-error.js";

/** A declared component. `Api` is the type that its `create` returns. */
export interface Component<Api = unknown, Name extends string = string, Config = unknown, Errors = unknown> {
  /** The name that the config, logs and errors use. */
  readonly name: Name;
  /** Read by the type checker and the generator. It does not exist at run time. */
  readonly "~types"?: { api: Api; config: Config; errors: Errors };
}

type AnyMethod = (...args: never[]) => PromiseLike<unknown> | AsyncIterable<unknown>;

/** What callers see of a component: the methods that return a `Promise` or an `AsyncIterable`. */
export type Client<C extends Component> = C extends Component<infer Api> ? Methods<Api> : never;

type Methods<Api> = {
  readonly [K in keyof Api as K extends string
    ? Api[K] extends AnyMethod
      ? K
      : never
    : never]: Api[K] extends (...args: infer Args) => AsyncIterable<infer Item>
    ? (...args: Args) => AsyncIterable<Item>
    : Api[K];
};

/** What `routeBy` returns. Equal keys go to the same replica. */
export type RouteKey =
  string | number | readonly (string | number)[] | { readonly [key: string]: string | number | undefined };

/** How calls to one method are made. */
export interface MethodOptions<Args extends unknown[] = unknown[]> {
  /** Declares that running the method twice is safe, so a call that may have run is retried. */
  readonly idempotent?: boolean;
  /** Sends calls with equal keys to the same replica. Best effort, never a lock. */
  readonly routeBy?: (...args: Args) => RouteKey;
  /** The longest that a call may take, wherever the caller is. Replaces the default deadline. */
  readonly timeoutMs?: number;
}

// The conditional type must stay inside MethodOptions. If it wraps MethodOptions, TypeScript stops
// inferring routeBy's parameters.
type MethodTable<Api> = {
  readonly [K in keyof Api]?: MethodOptions<Api[K] extends (...args: infer Args) => unknown ? Args : never>;
};

/**
 * Wraps every method of a component, in the component's process. `next` runs the method with
 * `call.args`. For a method that returns a stream, it resolves to that stream.
 */
export type Interceptor = (
  call: { readonly component: string; readonly method: string; readonly args: unknown[] },
  next: () => Promise<unknown>,
) => unknown;

// Against a bare construct signature, TypeScript fails to infer a list that has a generic class in it.
export type ErrorClass = (abstract new (...args: never[]) => Error) & { readonly prototype: object };
type Refs = { readonly [name: string]: Component };
type Empty = Record<never, never>;

/** What `create` receives. */
export interface CreateContext<R extends Refs = Empty, Config = Empty, ListenerName extends string = never> {
  /** A client for each component in `refs`. All are callable by the time `create` runs. */
  readonly refs: { readonly [K in keyof R]: Client<R[K]> };
  /** The component's section of the config, checked and with its defaults. */
  readonly config: Config;
  /** The listeners that the component declared. */
  readonly listeners: { readonly [K in ListenerName]: Listener };
  /** A pino logger whose entries name the component and replica. */
  readonly log: Logger;
  /** An OpenTelemetry meter named after the component. */
  readonly meter: Meter;
  /** A folder for this component that is kept across versions. Replicas on one machine share it. */
  readonly dataDir: string;
  /**
   * Registers background work, such as a loop that polls for jobs. It starts in each replica once the
   * deploy can no longer fail. `signal` aborts when the replica begins to drain, and stopping waits for
   * `work`. If `work` throws before then, the error is an unhandled rejection.
   *
   * ```ts
   * onActive(async (signal) => {
   *   while (!signal.aborted) await poll(signal);
   * });
   * ```
   */
  readonly onActive: (work: (signal: AbortSignal) => unknown) => void;
  /**
   * Registers a function to run when the replica gets no new work, before its connections and calls are
   * waited for. Close WebSockets and end long polls here.
   */
  readonly onDrain: (close: () => unknown) => void;
  /** Registers clean-up to run when the component stops, last registered first. */
  readonly onStop: (cleanUp: () => unknown) => void;
}

/** What `migrate` receives: the `config`, `log` and `dataDir` that `create` gets. */
export type MigrateContext<Config = object> = Pick<
  CreateContext<Empty, Config>,
  "config" | "log" | "dataDir"
>;

/** The keys that both overloads of `component` accept. */
interface CommonDeclaration<R, Config, ListenerName> {
  /** The components that this one calls. They may not form a cycle. */
  readonly refs?: R;
  /** The component's section of the config: `settings<T>()`. */
  readonly config?: Settings<Config>;
  /** The names of the listeners that the component serves. Each name is unique in the app. */
  readonly listeners?: readonly ListenerName[];
  /** Wrappers for every method. The first is outermost. */
  readonly intercept?: readonly Interceptor[];
  /**
   * Runs once for each deploy, in one process, before any `create` of the new version and while the old
   * version serves. A singleton's runs after its old instance has stopped. If it throws, the deploy fails.
   */
  readonly migrate?: (context: MigrateContext<NoInfer<Config>>) => unknown;
}

/** A component as the runtime reads it. */
export interface Declaration extends Component {
  readonly service?: DescService;
  readonly refs?: Refs;
  readonly config?: Settings<object>;
  readonly listeners?: readonly string[];
  readonly errors?: readonly ErrorClass[];
  readonly intercept?: readonly Interceptor[];
  readonly methods?: { readonly [method: string]: MethodOptions | undefined };
  migrate?(context: MigrateContext): unknown;
  create(context: CreateContext<Refs, object, string>): unknown;
}

const DECLARATION_KEYS = [
  "name",
  "refs",
  "config",
  "listeners",
  "errors",
  "intercept",
  "methods",
  "migrate",
  "create",
  "service",
];

/** Says what is wrong with a component's name, if anything. */
export function nameProblem(name: unknown): string | undefined {
  // A name with no package must start with a capital, so that it cannot match a built-in config section.
  if (typeof name === "string" && /^(([A-Za-z][\w-]*\.)+[A-Za-z]|[A-Z])[\w-]*$/.test(name)) return undefined;
  return `${JSON.stringify(name)} is not a component name. Write a package and a name in ASCII, such as "shop.Cart".`;
}

/**
 * Declares a component. Export it from a module that the entry file reaches.
 *
 * ```ts
 * export const Greeter = component({
 *   name: "hello.Greeter",
 *   create: () => ({ greet: async (name: string) => `Hello, ${name}` }),
 * });
 * ```
 */
export function component<
  Api,
  const Name extends string = string,
  R extends Refs = Empty,
  Config extends object = Empty,
  const ListenerName extends string = never,
  const Errors extends readonly ErrorClass[] = [],
>(
  declaration: CommonDeclaration<R, Config, ListenerName> & {
    /** A package and a name, such as "bank.Store". */
    readonly name: Name;
    // This overload comes first, because TypeScript uses the first overload to type a call that has an
    // error. It must therefore reject `service` at once, before the checker fixes the types of the
    // call's callbacks.
    readonly service?: undefined;
    /** Error classes that keep `instanceof` and their fields when they cross a process. */
    readonly errors?: Errors;
    /** Creates the component, once per replica. The returned value is the component's API. */
    create(context: CreateContext<R, Config, ListenerName>): Api | PromiseLike<Api> | (Api & ThisType<Api>);
    /** Options by method name. Write this below `create`, where TypeScript knows the methods. */
    readonly methods?: MethodTable<NoInfer<Api>>;
  },
): Component<Api, Name, Config, Errors>;
/**
 * Declares a component that implements an existing protobuf service.
 *
 * ```ts
 * export const Greeter = component({
 *   service: GreeterService,
 *   create: () => ({ sayHello: async ({ name }) => ({ message: `Hello, ${name}` }) }),
 * });
 * ```
 */
export function component<
  S extends DescService,
  const Name extends string = string,
  R extends Refs = Empty,
  Config extends object = Empty,
  const ListenerName extends string = never,
>(
  declaration: CommonDeclaration<R, Config, ListenerName> & {
    /** The service's descriptor, as protoc-gen-es exports it. */
    readonly service: S;
    /** By default, the service's full name. */
    readonly name?: Name;
    /** Creates the component, once per replica. */
    create(
      context: CreateContext<R, Config, ListenerName>,
    ): ServiceImplementation<S> | PromiseLike<ServiceImplementation<S>>;
    /** Options by method name. `idempotent` defaults to what the method's `idempotency_level` says. */
    readonly methods?: MethodTable<Required<ServiceImplementation<NoInfer<S>>>>;
  },
): Component<ServiceClient<S>, Name, Config, []>;
export function component(input: object): Component {
  let declaration = input as Declaration;
  if ("service" in declaration) {
    const service = declaration.service as DescService;
    checkService(declaration.name ?? "component({ service })", service);
    declaration = { ...declaration, name: declaration.name ?? service.typeName };
    if (declaration.errors)
      throw new UserError(`${declaration.name}: an existing service has no errors list. Throw StatusError.`);
  }
  const problem = nameProblem(declaration.name);
  if (problem) throw new UserError(problem);
  for (const key of Object.keys(declaration)) {
    if (DECLARATION_KEYS.includes(key)) continue;
    throw new UserError(
      `${declaration.name}: "${key}" is not part of a component. ${suggest(key, DECLARATION_KEYS)}`,
    );
  }
  if (typeof declaration.create !== "function") {
    throw new UserError(`${declaration.name} has no create function. Add one that returns its methods.`);
  }
  if (declaration.migrate !== undefined && typeof declaration.migrate !== "function") {
    throw new UserError(
      `${declaration.name}: migrate is not a function. Write migrate: ({ config }) => yourMigrations(config).`,
    );
  }
  return declaration;
}
