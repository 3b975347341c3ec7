import { fileURLToPath } from "node:url";
import type { Component } from "../component/component.js";
import type { ComponentSchema, Schema } from "../schema/model.js";

/** What weaver.gen.ts says. */
export interface AppDefinition extends Schema {
  /** The config file's folder and the entry file, from the generated file's folder. */
  readonly root: string;
  readonly entry: string;
  /** Each declaration is behind a function, so that a module may both declare components and import `app`. */
  readonly components: readonly (ComponentSchema & { readonly declaration: () => Component })[];
}

/** An app's components and codecs, as `weaver generate` exports them from weaver.gen.ts. */
export interface App {
  /** For the framework's use. */
  readonly "~definition": AppDefinition;
  /** The generated file that this was loaded from, if that is known. */
  readonly "~file": string | undefined;
}

/** Called by weaver.gen.ts. */
export function defineApp(definition: AppDefinition): App {
  return { "~definition": definition, "~file": callerFile() };
}

/** The generated file cannot say where it is: ESM and CommonJS have no common way to. */
function callerFile(): string | undefined {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.stackTraceLimit = 1;
    Error.prepareStackTrace = (_, frames) => frames[0]?.getFileName();
    const holder: { stack?: unknown } = {};
    Error.captureStackTrace(holder, defineApp);
    // Under jest, V8 does not consult the sandbox's prepareStackTrace, and this is a whole trace.
    const file = /at (?:.* \()?(.+?):\d+:\d+\)?$/m.exec(String(holder.stack))?.[1] ?? holder.stack;
    if (typeof file !== "string") return undefined;
    return file.startsWith("file:") ? fileURLToPath(file) : file;
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}
