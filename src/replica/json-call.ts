// Calls a method with JSON arguments, from inside a replica, for `weaver call` and the dashboard. The
// call takes the ordinary path, so it is routed, intercepted, counted and traced like any other call.
import { withContext } from "../component/context.js";
import { messageOf, suggest, UserError } from "../component/user-error.js";
import type { LoadedComponent, Method, Program } from "../runtime/program.js";
import type { Runtime } from "../runtime/runtime.js";
import { JsonValues } from "../schema/json-values.js";
import type { MessageDef, MethodSchema } from "../schema/model.js";
import type { Json } from "../schema/tagged-json.js";
import { ValueError } from "../schema/value-error.js";
import type { Recorder } from "../telemetry/recorder.js";
import { errorType } from "../telemetry/traces/span.js";
import { CLI_CALLER } from "./bind.js";

/** Reading a stream stops once the JSON of its items reaches this length. */
const MAX_STREAM_LENGTH = 16 * 2 ** 20;

export interface JsonCall {
  /** Such as `bank.Bank.withdraw`. */
  readonly method: string;
  readonly args: readonly Json[];
  readonly timeoutMs: number;
  /** How many items of a streamed result to read. */
  readonly maxItems: number;
  readonly metadata?: Record<string, string>;
}

/** The outcome of a streaming call may have both `items` and `error`. */
export interface CallOutcome {
  result?: Json;
  items?: Json[];
  /** Whether reading stopped before the end of the stream. */
  truncated?: boolean;
  error?: { name: string; message: string; [field: string]: Json };
  traceId?: string;
  durationMs?: number;
}

export interface MethodForm {
  readonly method: string;
  readonly params: readonly string[];
  /** Arguments of the right shape. */
  readonly example: Json[];
}

/** The methods of the app's own components, excluding external services. */
function appMethods({ components }: Program): Method[] {
  return [...components.values()].flatMap(({ methods }) => methods);
}

function schemaOf(program: Program, { component, name }: Method): MethodSchema {
  return program.components
    .get(component)
    ?.schema.methods.find((method) => method.name === name) as MethodSchema;
}

export function methodForms(program: Program): MethodForm[] {
  const values = new JsonValues(program.schema.types);
  return appMethods(program).map((method) => {
    const { params } = schemaOf(program, method);
    return {
      method: method.fullName,
      params: params.map(({ key, rest, absent }) =>
        rest ? `...${key}` : absent === "omitted" ? `${key}?` : key,
      ),
      example: params
        .filter(({ rest, absent }) => !rest && absent !== "omitted")
        .map((param) => values.example(param)),
    };
  });
}

function readArguments(
  values: JsonValues,
  method: Method,
  { params }: MethodSchema,
  json: readonly Json[],
): unknown[] {
  const signature = `${method.fullName}(${params.map(({ key }) => key).join(", ")})`;
  if (json.length > params.length && !params.at(-1)?.rest) {
    throw new UserError(`${signature} was given ${json.length} arguments. Give at most ${params.length}.`);
  }
  try {
    const args = values.readAll(params, json, true);
    // Encode the arguments to validate them, because a colocated call does not.
    method.request.encode(args);
    if (!method.input) return args;
    const items = args[method.input.index] as unknown[];
    for (const item of items) method.input.item.encode(item);
    return args.with(
      method.input.index,
      (async function* () {
        yield* items;
      })(),
    );
  } catch (error) {
    if (!(error instanceof ValueError)) throw error;
    throw new UserError(`${signature}: ${error.describe().replace(/(?<!\?)$/, ".")}`);
  }
}

/** The declared fields of a listed error, with the values that have a codec as `encode` returns them. */
function encodedFields({ schema, errors, wireCodecs }: Program, thrown: unknown): object | undefined {
  if (!schema.codecs || !errors.isError(thrown)) return undefined;
  const { type, typed } = errors.summarize(thrown);
  return typed && wireCodecs.of<object>(schema.types[type] as MessageDef).decode(typed);
}

export async function callWithJson(
  program: Program,
  runtime: Runtime,
  recorder: Recorder,
  { method: name, args: json, timeoutMs, maxItems, metadata }: JsonCall,
): Promise<CallOutcome> {
  const method = appMethods(program).find(({ fullName }) => fullName === name);
  if (!method) {
    const known = appMethods(program).map(({ fullName }) => fullName);
    throw new UserError(`There is no method named ${JSON.stringify(name)}. ${suggest(name, known)}`);
  }
  const values = new JsonValues(program.schema.types, program.converters);
  const args = readArguments(values, method, schemaOf(program, method), json);
  const stub = runtime.client(program.components.get(method.component) as LoadedComponent, CLI_CALLER);
  /**
   * Converts a result to JSON as a remote caller would receive it: with only the fields that its type
   * declares.
   */
  const write = (value: unknown): Json =>
    values.write(method.wire.response.decode(method.response.encode(value)));
  const outcome: CallOutcome = {};
  const run = async (traceId: string | undefined): Promise<void> => {
    outcome.traceId = traceId;
    const result = stub[method.name]?.(...args);
    if (!method.streamsResult) return void Object.assign(outcome, { result: write(await result) });
    outcome.items = [];
    let length = 0;
    for await (const item of result as AsyncIterable<unknown>) {
      length += JSON.stringify(outcome.items[outcome.items.push(write(item)) - 1]).length;
      if (outcome.items.length < maxItems && length < MAX_STREAM_LENGTH) continue;
      outcome.truncated = true;
      break;
    }
  };
  const startMs = performance.now();
  try {
    await recorder.traced(`call ${name}`, (id) => withContext({ timeoutMs, metadata }, () => run(id)));
  } catch (error) {
    const { cause: _, ...fields } = Object(error);
    const message = error instanceof ValueError ? `${name}: ${error.describe()}.` : messageOf(error);
    const errorFields =
      error instanceof ValueError
        ? {}
        : (values.write({ ...fields, ...encodedFields(program, error) }) as object);
    const kind = (error instanceof Error && errorType(error)) || "Error";
    outcome.error = { ...(typeof error === "object" && errorFields), name: kind, message };
  }
  outcome.durationMs = performance.now() - startMs;
  // Report now, so that the trace is stored before its id is shown.
  recorder.report();
  return outcome;
}
