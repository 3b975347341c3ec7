// One run of the generator: sources -> drafts -> assigned schema -> files. This file loads the compiler,
// so it is reached only through run-generator.ts, in a separate process.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import path from "node:path";
import { diskFullProblem, isDiskFull } from "../component/disk.js";
import { throwProblems, UserError } from "../component/user-error.js";
import { displayPath } from "../config/project.js";
import { readTextFile, writeAtomically } from "../config/text-file.js";
import { describeSchema } from "../schema/descriptors.js";
import { CacheRecorder, readCache } from "./cache.js";
import { type GeneratorJob, type GeneratorResult, generatedFile, lockFileIn } from "./job.js";
import { type AssignedSchema, assignSchema } from "./lock/assign-schema.js";
import { findBreaks } from "./lock/breaking.js";
import { EMPTY_LOCK, parseLock, printLock } from "./lock/lock.js";
import { printApp } from "./print/print-app.js";
import { printClient } from "./print/print-client.js";
import { GENERATED_HEADER, isPrintable, printProto } from "./print/print-proto.js";
import { readComponents } from "./read/read-components.js";
import { isGenerated, isUserFile, loadSources } from "./read/sources.js";
import { readStripped, stripBodies } from "./read/strip-bodies.js";

/** The text that each file should have, or undefined if it should not exist. */
type Outputs = Map<string, string | undefined>;

export function generate(job: GeneratorJob): GeneratorResult {
  const unchanged = !job.force && readCache(job, readStripped);
  if (unchanged) return unchanged;
  const { root, entry, expose } = job;
  const cache = new CacheRecorder();
  // A new version of the generator may write something else.
  for (const dir of [__dirname, path.join(__dirname, "../schema")])
    for (const file of readdirSync(dir, { recursive: true, encoding: "utf8" }))
      if (file.endsWith(".js")) cache.observe(path.join(dir, file));
  const generated = generatedFile(entry);
  const lockFile = lockFileIn(root);
  cache.observe(lockFile);
  const lockLabel = displayPath(lockFile);
  const before = existsSync(lockFile) ? parseLock(readTextFile(lockFile, lockLabel), lockLabel) : EMPTY_LOCK;

  const sources = loadSources(entry, generated, cache.observe);
  const { components, notes, warnings } = readComponents(sources, root);
  const assigned = assignSchema(components, before, expose ?? []);
  const outputs: Outputs = new Map();
  const paths = { dir: path.dirname(generated), root, entry, specifiers: sources.specifiers };
  if (expose) {
    const breaks = job.allowBreaking ? [] : findBreaks(before, assigned, displayPath(entry));
    if (job.provisional) notes.push(...breaks);
    else if (breaks.length > 0) {
      throwProblems([
        ...breaks,
        'This would break programs that call the exposed methods. Nothing was written. If none does, run "weaver generate --allow-breaking".',
      ]);
    }
    // Write the lock first: after a crash, the other files can be generated again from it.
    if (!job.provisional) outputs.set(lockFile, printLock(assigned.lock));
    addProtos(outputs, assigned, path.join(root, "proto"));
    const client = path.join(paths.dir, "weaver.client.ts");
    const text = printClient(assigned, components, expose, paths, notes);
    if (mayOverwrite(client)) outputs.set(client, text);
    else if (text)
      throw new UserError(
        `${displayPath(client)}: this is your own file, and the generated client needs its name. Rename it.`,
      );
  }
  outputs.set(generated, printApp(assigned, components, paths));

  const changed = [...outputs].filter(([file, text]) => readOutput(file) !== text).map(([file]) => file);
  if (!job.check) for (const file of changed) writeOutput(file, outputs.get(file));
  const outline = assigned.schema.components.map(({ name, methods }) => ({
    name,
    methods: methods.map(({ name }) => ({ name })),
  }));
  const strippedSources = new Map(
    sources.program
      .getSourceFiles()
      .filter((file) => isUserFile(file) && !isGenerated(file.fileName))
      // A linked copy of this package lies outside node_modules.
      .filter((file) => !path.resolve(file.fileName).startsWith(path.dirname(__dirname)))
      .map((file) => [path.resolve(file.fileName), stripBodies(file)]),
  );
  const texts = [...new Set(warnings.map(({ text }) => text))];
  const outcome = { outline, notes, warnings: texts, sources: [...strippedSources.keys()], changed };
  // An edit to a function body moves the lines below it, so no such edit is safe in a file with a warning.
  for (const { file } of warnings) strippedSources.delete(path.resolve(file.fileName));
  if (!job.check || changed.length === 0) {
    for (const file of outputs.keys()) cache.refresh(file);
    cache.save(job, outcome, strippedSources);
  }
  return outcome;
}

function addProtos(outputs: Outputs, assigned: AssignedSchema, dir: string): void {
  const existing = existsSync(dir) ? readdirSync(dir, { recursive: true, encoding: "utf8" }) : [];
  for (const name of existing.filter((name) => name.endsWith(".proto"))) {
    if (mayOverwrite(path.join(dir, name))) outputs.set(path.join(dir, name), undefined);
  }
  const { files, imports } = describeSchema({
    ...assigned.schema,
    components: assigned.schema.components.filter((component) => !component.descriptor),
  });
  for (const proto of files) {
    const file = path.join(dir, proto.name);
    if (!mayOverwrite(file) || imports.some((imported) => imported.proto.name === proto.name)) {
      throw new UserError(
        `${displayPath(file)}: this is your own file, and the components of ${proto.package} need its name. Rename the file, or their package.`,
      );
    }
    outputs.set(file, printProto(proto, assigned));
  }
  // A protobuf-es message needs its .proto file. If the file is not in `dir`, rebuild it from the
  // descriptor.
  for (const { proto } of imports) {
    const file = path.join(dir, proto.name);
    if (proto.name.startsWith("google/protobuf/") || !mayOverwrite(file)) continue;
    if (!isPrintable(proto) || !file.startsWith(dir + path.sep)) {
      throw new UserError(
        `${displayPath(file)}: a method uses a message from ${proto.name}, which cannot be rebuilt from its descriptor. Copy the file here.`,
      );
    }
    outputs.set(file, printProto(proto, assigned));
  }
}

/** Whether the generator may write a file: the file has the generated header, or does not exist. */
function mayOverwrite(file: string): boolean {
  return readOutput(file)?.startsWith(GENERATED_HEADER) ?? true;
}

/** Git on Windows may have changed the line endings. */
function readOutput(file: string): string | undefined {
  return existsSync(file) ? readFileSync(file, "utf8").replaceAll("\r\n", "\n") : undefined;
}

function writeOutput(file: string, text: string | undefined): void {
  try {
    if (text === undefined) return void rmSync(file);
    mkdirSync(path.dirname(file), { recursive: true });
    writeAtomically(file, text);
  } catch (error) {
    if (isDiskFull(error)) throw new UserError(diskFullProblem(file));
    throw new UserError(
      `${displayPath(file)}: it cannot be written (${(error as NodeJS.ErrnoException).code}). Check the folder's permissions.`,
    );
  }
}
