import { suggest, UserError } from "../component/user-error.js";
import { isDate, isPlainObject } from "../schema/values.js";
import { depthIn, findLine, type KeyPath } from "./line-finder.js";
import type { TargetSchema } from "./target-schema.js";
import { parseTomlFile } from "./toml.js";
import { describeUnset, REFERENCE } from "./variables.js";

/**
 * Placement keys of [serviceweaver]. A key appended to the file ends up in the last section, so an error
 * about one of these keys in another section gets a hint.
 */
export const PLACEMENT_KEYS = ["colocate", "replicas", "singletons", "rollout", "mtls"];

export interface ConfigFile {
  /** The file's name in error messages. */
  readonly label: string;
  readonly text: string;
}

/** A config before it is parsed. */
export interface ConfigSource extends ConfigFile {
  /** The file that `--env` merges over this one. */
  readonly overlay?: ConfigFile | undefined;
  /** The targets that may have a section in the config. */
  readonly targets: readonly TargetSchema[];
}

/** All the text of a config, for a version's hash. */
export function fullText({ text, overlay }: ConfigSource): string {
  return overlay ? `${text}\0${overlay.text}` : text;
}

export type Environment = Readonly<Record<string, string | undefined>>;

/** Stands for the environment of another machine. Every variable is unset, and no default applies. */
export const UNKNOWN_ENVIRONMENT: Environment = Object.freeze({});

/** A `${NAME}` that the environment does not have. */
export class UnsetVariable extends UserError {
  constructor(
    readonly value: ConfigValue,
    variables: Iterable<string>,
  ) {
    const subject = `${value.location}: ${value.name}`;
    super([...variables].map((variable) => `${subject} ${describeUnset(variable)}`).join("\n"));
  }
}

/** A key of one file. `raw` is undefined if the file does not set the key. */
interface Origin {
  readonly file: ConfigFile & { readonly document: unknown };
  readonly path: KeyPath;
  readonly raw: unknown;
}

/** Tables are merged key by key. Any other value replaces the value under it. */
function merge(under: unknown, over: unknown): unknown {
  if (!isPlainObject(under) || !isPlainObject(over)) return over ?? under;
  const keys = new Set([...Object.keys(under), ...Object.keys(over)]);
  return Object.fromEntries([...keys].map((key) => [key, merge(own(under, key), own(over, key))]));
}

function own(parent: unknown, key: string | number): unknown {
  return Object.hasOwn(Object(parent), key) ? Object(parent)[key] : undefined;
}

/** A config value with its key path. Its methods throw errors that give the file, the line and the key. */
export class ConfigValue {
  /** The value, with an overlay's tables merged in. */
  readonly raw: unknown;
  readonly path: KeyPath;

  /** `origins` has the files that set the value, the last of which wins, or all files if none sets it. */
  private constructor(
    private readonly origins: readonly Origin[],
    readonly targets: readonly TargetSchema[],
    private readonly env: Environment,
  ) {
    this.raw = origins.map(({ raw }) => raw).reduce(merge);
    this.path = (origins.at(-1) as Origin).path;
  }

  static parse(source: ConfigSource, env: Environment): ConfigValue {
    const files = source.overlay ? [source, source.overlay] : [source];
    const origins = files.map(({ label, text: saved }): Origin => {
      const text = saved.replace(/^\ufeff/, "").replace(/\r\n?/g, "\n");
      const document = parseTomlFile(text, label);
      return { file: { label, text, document }, path: [], raw: document };
    });
    return new ConfigValue(origins, source.targets, env);
  }

  /**
   * The value as each file has it, the overlay's last. With these, a reader can apply an overlay by the
   * rules that it has for a target's section, which know a key's other spellings.
   */
  get layers(): ConfigValue[] {
    return this.raw === undefined ? [this] : this.origins.map((origin) => this.with([origin]));
  }

  /** This value with `other` merged over it. */
  overriddenBy(other: ConfigValue): ConfigValue {
    return this.with([...this.origins, ...other.origins]);
  }

  private with(origins: readonly Origin[]): ConfigValue {
    const set = origins.filter(({ raw }) => raw !== undefined);
    return new ConfigValue(set.length > 0 ? set : origins, this.targets, this.env);
  }

  /** The key as it is written in TOML. */
  get name(): string {
    const step = (key: string | number): string =>
      typeof key === "number" ? `[${key}]` : `.${/^[\w-]+$/.test(key) ? key : JSON.stringify(key)}`;
    return this.path.map(step).join("").slice(1);
  }

  /** The file and line, such as `weaver.toml:12`. */
  get location(): string {
    const depth = ({ file, path }: Origin): number => depthIn(file.document, path);
    // For a key that no file sets, choose the file with the closest enclosing table.
    const { file, path } = this.origins.reduce((best, next) =>
      next.raw !== undefined || depth(next) > depth(best) ? next : best,
    );
    const line = findLine(file.text, path);
    return line === undefined ? file.label : `${file.label}:${line}`;
  }

  /** The sections that may hold the app's own keys, such as `colocate`. */
  get appSections(): string[] {
    return ["serviceweaver", ...this.targets.map(({ name }) => name)];
  }

  get isTable(): boolean {
    return isPlainObject(this.raw);
  }

  /** Whether the value comes, at least in part, from the environment. */
  get hasVariable(): boolean {
    return typeof this.raw === "string" && /(?<!\$)\$\{/.test(this.raw);
  }

  fail(problem: string): never {
    const [section, key] = this.path as string[];
    const isMisplaced = PLACEMENT_KEYS.includes(key ?? "") && !this.appSections.includes(section ?? "");
    const hint = isMisplaced ? ` If ${key} is meant for the app, move it up under [serviceweaver].` : "";
    throw new UserError(`${this.location}: ${problem}${hint}`);
  }

  /** Fails without showing the value, which may be a secret. */
  wrongType(expected: string): never {
    const { raw } = this;
    let found = `a ${typeof raw === "bigint" ? "number" : typeof raw}`;
    if (typeof raw === "object") found = Array.isArray(raw) ? "a list" : isDate(raw) ? "a date" : "a table";
    else if (typeof raw === "number") found = String(raw);
    return this.fail(`${this.name} is ${found}, but must be ${expected}.`);
  }

  /** The value under `key`. Its `raw` is undefined if there is none. */
  child(key: string | number): ConfigValue {
    const lastNonTable = this.origins.findLastIndex(({ raw }) => raw !== undefined && !isPlainObject(raw));
    const parents = this.origins.slice(this.isTable ? lastNonTable + 1 : Math.max(0, lastNonTable));
    return this.with(
      parents.map(({ file, path, raw }) => ({ file, path: [...path, key], raw: own(raw, key) })),
    );
  }

  /** The entries of a table, none if it is missing. With `known`, any other key is an error. */
  table(known?: readonly string[]): Map<string, ConfigValue> {
    if (this.raw !== undefined && !this.isTable) this.wrongType("a table");
    const entries = new Map(Object.keys(this.raw ?? {}).map((key) => [key, this.child(key)]));
    for (const [key, value] of entries) {
      if (known && !known.includes(key))
        value.fail(`${value.name} is not a known key. ${suggest(key, known)}`);
    }
    return entries;
  }

  list(expected = "a list in square brackets"): ConfigValue[] {
    if (!Array.isArray(this.raw)) this.wrongType(expected);
    return this.raw.map((_, index) => this.child(index));
  }

  /**
   * The text, with each `${NAME}` replaced from the environment. As in a shell, `${NAME:-default}` gives the
   * default if the variable is unset or empty. `$${` is a literal `${`.
   */
  string(expected = "a string in quotes"): string {
    if (typeof this.raw !== "string") this.wrongType(expected);
    const unset = new Set<string>();
    const text = this.raw.replace(REFERENCE, (match, name?: string, fallback?: string) => {
      if (match === "$${") return "${";
      if (!name) {
        this.fail(
          `${this.name} has a "\${" that is neither "\${NAME}" nor "\${NAME:-default}", whose default is plain text. For that text itself, write "$\${".`,
        );
      }
      const value = typeof this.env[name] === "string" ? this.env[name] : undefined;
      const result = fallback === undefined || this.env === UNKNOWN_ENVIRONMENT ? value : value || fallback;
      if (result === undefined) unset.add(name);
      return result ?? "";
    });
    if (unset.size > 0) throw new UnsetVariable(this, unset);
    return text;
  }

  /** A value of any shape, with `${NAME}` replaced in its strings. `large` converts integers beyond 2^53. */
  data(large: (integer: bigint) => bigint | number): unknown {
    if (typeof this.raw === "string") return this.string();
    if (typeof this.raw === "bigint") return large(this.raw);
    if (Array.isArray(this.raw)) return this.list().map((item) => item.data(large));
    if (!this.isTable) return this.raw;
    return Object.fromEntries([...this.table()].map(([key, inner]) => [key, inner.data(large)]));
  }

  /** A number, or a string that takes one from the environment. */
  number(expected = "a number"): number {
    if (typeof this.raw === "number") return this.raw;
    const text = this.hasVariable ? this.string().trim() : "";
    return text === "" || Number.isNaN(Number(text)) ? this.wrongType(expected) : Number(text);
  }

  integer(min: number, max: number): number {
    const expected = `a whole number from ${min} to ${max}`;
    const value = this.number(expected);
    return Number.isInteger(value) && value >= min && value <= max ? value : this.wrongType(expected);
  }

  boolean(): boolean {
    const text = this.hasVariable ? this.string() : typeof this.raw === "boolean" && String(this.raw);
    return text === "true" || text === "false" ? text === "true" : this.wrongType("true or false");
  }
}

/** Accepts `goKey`, the name in Go's Service Weaver, as an alias of `key`. */
export function withAlias(
  table: Map<string, ConfigValue>,
  key: string,
  goKey: string,
): Map<string, ConfigValue> {
  const value = table.get(goKey);
  if (value && table.has(key))
    value.fail(`${goKey} is another name for ${key}, which is set too. Remove one.`);
  return value ? table.set(key, value) : table;
}
