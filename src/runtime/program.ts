// Combines the generated schema with the user's declarations, and checks that the two agree.
import type { DescMethod, DescService } from "@bufbuild/protobuf";
import type { Component, Declaration, MethodOptions } from "../component/component.js";
import { MAX_TIMER_MS } from "../component/context.js";
import { isExternal } from "../component/external.js";
import { suggest, throwProblems, UserError } from "../component/user-error.js";
import type { SystemComponent } from "../config/system-components.js";
import { Codecs } from "../schema/codec.js";
import { Converters, loadCodec } from "../schema/converter.js";
import { type MethodCodecs, methodCodecs } from "../schema/method-codecs.js";
import type { ComponentSchema, MessageDef, MethodSchema, Schema } from "../schema/model.js";
import { serviceSchema } from "../schema/service.js";
import type { App } from "./app.js";
import { type CallGraph, startOrder } from "./call-graph.js";
import { ErrorCodec } from "./error-codec.js";
import { errorClassProblem, ListedError } from "./errors/listed-error.js";

export const STALE_MESSAGE = 'weaver.gen.ts is out of date. Run "weaver generate".';

export interface Method extends MethodCodecs, MethodOptions {
  readonly index: number;
  readonly component: string;
  readonly name: string;
  /** Such as `bank.Bank.withdraw`. */
  readonly fullName: string;
  /** Its gRPC path. */
  readonly path: string;
  /** Its descriptor, if it belongs to an existing service. */
  readonly rpc: DescMethod | undefined;
  readonly streamsResult: boolean;
  /** Whether its result or an argument is a stream. */
  readonly streams: boolean;
  /** For showing a message to people. These leave a value that has a user's codec as `encode` returned it. */
  readonly wire: MethodCodecs;
}

export interface LoadedComponent {
  readonly name: string;
  readonly schema: ComponentSchema;
  readonly declaration: Declaration;
  readonly methods: readonly Method[];
}

const METHOD_OPTIONS = ["idempotent", "routeBy", "timeoutMs"];
const programs = new WeakMap<App, Program>();

/** An app, ready to run. It is immutable, so any number of runtimes can share it. */
export class Program {
  readonly schema: Schema;
  readonly components = new Map<string, LoadedComponent>();
  /** The services outside the deployment that components refer to. They are not in `graph` or `order`. */
  readonly externals = new Map<string, LoadedComponent>();
  readonly methods: Method[] = [];
  /** The system components are in `graph` and `listeners` too. See `with`. */
  readonly graph: CallGraph;
  /** Each of the app's own components, after its refs. */
  readonly order: readonly string[];
  /** The components that have a `migrate`, in the order in which to run them. */
  readonly migrations: readonly string[];
  /** The component that declares each listener. */
  readonly listeners = new Map<string, string>();
  readonly errors: ErrorCodec;
  readonly converters: Converters;
  /** See `Method.wire`. */
  readonly wireCodecs: Codecs;

  static of(app: App): Program {
    if (!app?.["~definition"])
      throw new UserError('The first argument must be the "app" that weaver.gen.ts exports.');
    const program = programs.get(app) ?? new Program(app);
    programs.set(app, program);
    return program;
  }

  private constructor(app: App) {
    const definition = app["~definition"];
    for (const def of Object.values(definition.codecs ?? {})) {
      if (!loadCodec(def))
        throw new UserError(
          `The codec ${def.source} is not where it was, or its module is still loading. ${STALE_MESSAGE}`,
        );
    }
    this.converters = new Converters(definition.codecs);
    const codecs = new Codecs(definition.types, { converters: this.converters });
    this.wireCodecs = definition.codecs ? new Codecs(definition.types) : codecs;
    const listed: ListedError[] = [];
    this.schema = definition;
    for (const schema of definition.components) {
      const declaration = schema.declaration() as Declaration | undefined;
      if (declaration?.name !== schema.name) {
        throw new UserError(
          `${schema.name} is not where it was, or its module is still loading. ${STALE_MESSAGE}`,
        );
      }
      if (this.components.has(schema.name))
        throw new UserError(`two components are named ${schema.name}. Rename one of them.`);
      const methods = schema.methods.map((method) => this.addMethod(schema, method, declaration, codecs));
      this.components.set(schema.name, { name: schema.name, schema, declaration, methods });
      for (const [index, message] of (schema.errors ?? []).entries()) {
        const type = declaration.errors?.[index];
        if (type)
          listed.push(new ListedError(type, message, codecs.of(definition.types[message] as MessageDef)));
      }
    }
    for (const { declaration } of this.components.values()) {
      for (const ref of Object.values(declaration.refs ?? {})) if (isExternal(ref)) this.addExternal(ref);
    }
    throwProblems([...this.components.values()].flatMap((component) => this.check(component)));
    this.errors = new ErrorCodec(listed);
    this.graph = new Map(
      [...this.components].map(([name, { declaration }]) => [
        name,
        Object.values(declaration.refs ?? {})
          .filter((ref) => !isExternal(ref))
          .map((ref) => ref.name),
      ]),
    );
    this.order = startOrder(this.graph);
    this.migrations = this.order.filter((name) => this.components.get(name)?.declaration.migrate);
  }

  /** A copy that also has the system components that a config asks for. */
  with(system: readonly SystemComponent[]): Program {
    const [graph, listeners] = [new Map(this.graph), new Map(this.listeners)];
    for (const component of system) {
      graph.set(component.name, component.refs);
      for (const listener of component.listeners) listeners.set(listener, component.name);
    }
    return Object.assign(Object.create(Program.prototype), this, { graph, listeners });
  }

  /** The loaded component for one of the user's declarations. */
  find(component: Component): LoadedComponent {
    const found = (isExternal(component) ? this.externals : this.components).get(component?.name);
    if (found) return found;
    if (isExternal(component))
      throw new UserError(`No component has a ref to the external service ${component.name}.`);
    throw new UserError(
      `${component?.name} is not a component of this app. Export it from a module that the entry file reaches, then run "weaver generate".`,
    );
  }

  private addExternal(declaration: Declaration & { service: DescService }): void {
    const { name, service } = declaration;
    if (this.externals.has(name)) return;
    if (this.components.has(name)) {
      throw new UserError(
        `${name} is both a component and an external service. Refer to the component itself, or give it another name.`,
      );
    }
    const { components, types } = serviceSchema(service);
    const schema = components[0] as ComponentSchema;
    const codecs = new Codecs(types);
    const methods = schema.methods.map((method) => this.addMethod(schema, method, declaration, codecs));
    this.externals.set(name, { name, schema, declaration, methods });
  }

  private addMethod(
    component: ComponentSchema,
    schema: MethodSchema,
    declaration: Declaration,
    codecs: Codecs,
  ): Method {
    const { idempotent, routeBy, timeoutMs } = declaration.methods?.[schema.name] ?? {};
    const { request, response, input } = methodCodecs(codecs, schema);
    const rpc = component.descriptor?.().method[schema.name];
    const streamsResult = schema.result?.stream === true;
    const method: Method = {
      index: this.methods.length,
      component: component.name,
      name: schema.name,
      fullName: `${component.name}.${schema.name}`,
      path: `/${component.service}/${schema.rpc}`,
      rpc,
      streamsResult,
      streams: streamsResult || input !== undefined,
      request,
      response,
      input,
      wire:
        this.schema.codecs && !schema.bare
          ? methodCodecs(this.wireCodecs, schema)
          : { request, response, input },
      // Both of protobuf's idempotency levels, NO_SIDE_EFFECTS and IDEMPOTENT, allow a retry.
      idempotent: idempotent ?? (rpc && rpc.idempotency > 0),
      routeBy,
      timeoutMs,
    };
    this.methods.push(method);
    return method;
  }

  private check({ name, schema, declaration, methods }: LoadedComponent): string[] {
    const problems: string[] = [];
    for (const [key, ref] of Object.entries(declaration.refs ?? {})) {
      if (typeof ref?.name !== "string") {
        problems.push(
          `${name}: refs.${key} is not a component. If two modules import each other, move one component to a file of its own.`,
        );
      } else if (!isExternal(ref) && !this.components.has(ref.name)) {
        problems.push(
          `${name} refers to ${ref.name}, which is not in the app. Run "weaver generate", after exporting it if you have not.`,
        );
      }
    }
    for (const listener of declaration.listeners ?? []) {
      const owner = this.listeners.get(listener);
      if (owner)
        problems.push(`${owner} and ${name} both declare the listener "${listener}". Rename one of them.`);
      this.listeners.set(listener, name);
    }
    const known = methods.map((method) => method.name);
    for (const [key, options] of Object.entries(declaration.methods ?? {})) {
      const found = known.includes(key)
        ? optionProblems(options)
        : [` is not a method of its API. ${suggest(key, known)}`];
      problems.push(...found.map((problem) => `${name}: methods.${key}${problem}`));
    }
    const intercept = declaration.intercept || [];
    if (!Array.isArray(intercept) || intercept.some((interceptor) => typeof interceptor !== "function")) {
      problems.push(
        `${name}: intercept must be a list of functions. Write intercept: [(call, next) => next()].`,
      );
    }
    return [...problems, ...errorListProblems(declaration, schema)];
  }
}

function errorListProblems({ name, errors }: Declaration, schema: ComponentSchema): string[] {
  const listed = errors ?? [];
  if (!Array.isArray(listed)) return [`${name}: errors must be a list of classes. Write errors: [NotFound].`];
  const problems = [...listed].flatMap((type, index) => {
    const problem = errorClassProblem(type);
    return problem ? [`${name}: errors[${index}] ${problem}`] : [];
  });
  if (problems.length > 0 || listed.length === (schema.errors?.length ?? 0)) return problems;
  return [`${name}: its list of errors has changed. ${STALE_MESSAGE}`];
}

/** The problems with a method's options. Each message is written to be appended to the method's name. */
function optionProblems(options: MethodOptions = {}): string[] {
  if (typeof options !== "object" || options === null)
    return [" must be an object, such as { idempotent: true }."];
  const { idempotent, routeBy, timeoutMs } = options;
  const problems = Object.keys(options)
    .filter((option) => !METHOD_OPTIONS.includes(option))
    .map((option) => `.${option} is not an option. ${suggest(option, METHOD_OPTIONS)}`);
  // "false" would count as true, and a call that must run once would be repeated.
  if (idempotent && typeof idempotent === "string")
    problems.push(".idempotent is a string. Write true or false, without quotes.");
  if (routeBy && typeof routeBy !== "function")
    problems.push(".routeBy must be a function of the method's arguments, such as (user) => user.");
  if (timeoutMs !== undefined && !(timeoutMs > 0 && timeoutMs <= MAX_TIMER_MS))
    problems.push(`.timeoutMs is ${timeoutMs}. Give milliseconds from 1 to ${MAX_TIMER_MS}.`);
  return problems;
}
