// Keeps each file's compiled code between runs, so that a save compiles only the file that changed.
import { readFileSync } from "node:fs";
import { hash, readCacheFile, writeCacheFile } from "../cache-files.js";
import { readStripped, stripBodies } from "../read/strip-bodies.js";
import type { FileObserver } from "../read/tsconfig.js";
import type { CompileJob } from "./compiled-app.js";
import { type EmitRequest, type EmittedModule, emit } from "./emit.js";
import type { TypedEmitter } from "./typed-emit.js";

interface Entry {
  /** A hash of the compiler's own code and of the installed packages' versions. */
  readonly tools: string;
  readonly modules: Record<string, EmittedModule>;
  /** For each file whose types were loaded, hashes of its text with and without function bodies. */
  readonly typeInputs: Record<string, [whole: string, stripped: string]>;
}

function hasSameTypes(file: string, [whole, stripped]: [string, string]): boolean {
  try {
    return hash(readFileSync(file)) === whole || hash(readStripped(file) ?? "") === stripped;
  } catch {
    return false;
  }
}

export class EmitCache {
  private readonly known: Entry["modules"];
  private readonly typeInputs: Entry["typeInputs"];
  private readonly used: Entry["modules"] = {};

  constructor(
    private readonly job: CompileJob,
    private readonly tools: string,
    private readonly typed: TypedEmitter,
    observe: FileObserver,
  ) {
    const stored = readCacheFile<Entry>(job, "modules");
    const { modules = {}, typeInputs = {} } = stored?.tools === tools ? stored : {};
    for (const file of Object.keys(typeInputs)) observe(file);
    const sameTypes = Object.entries(typeInputs).every(([file, hashes]) => hasSameTypes(file, hashes));
    this.typeInputs = sameTypes ? typeInputs : {};
    this.known = Object.fromEntries(
      Object.entries(modules).filter(([, { isTyped }]) => sameTypes || !isTyped),
    );
  }

  async emit(request: EmitRequest): Promise<EmittedModule> {
    const key = hash(JSON.stringify(request));
    const emitted = this.known[key] ?? (await emit(request, this.typed));
    // A problem's text has a path that is relative to the working directory.
    if (!emitted.problem) [this.known[key], this.used[key]] = [emitted, emitted];
    return emitted;
  }

  save(): void {
    const { tools, used, typeInputs } = this;
    for (const [name, file] of this.typed.inputs)
      typeInputs[name] = [hash(file.text), hash(stripBodies(file))];
    writeCacheFile(this.job, "modules", { tools, modules: used, typeInputs } satisfies Entry);
  }
}
