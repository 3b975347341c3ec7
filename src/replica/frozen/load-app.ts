// Loads the app's code into this process.
import { statSync } from "node:fs";
import path from "node:path";
import { pathToFileURL } from "node:url";
import { CODE_ENTRY } from "../../component/frozen-code.js";
import { describeThrown, UserError } from "../../component/user-error.js";
import type { App } from "../../runtime/app.js";
import { sourcePlaceOf } from "../../telemetry/source-maps.js";

/** Node puts the place of an error in an import statement above the stack, and does not map it to the source. */
function placeOf(error: unknown): string | undefined {
  const [, url, line] = /^(file:\S+):(\d+)\n/.exec(String((error as Error | undefined)?.stack)) ?? [];
  const place = url && sourcePlaceOf(url, Number(line) - 1, 0);
  return place ? `${place.file}:${place.line + 1}` : undefined;
}

/** `import()`, from an ES module. In this package's other files it is compiled to `require`. */
export type ImportModule = (url: string) => Promise<{ app: App }>;

/** `explain` words the error, given a description of what the code threw. */
export async function loadApp(
  codeDir: string,
  importModule: ImportModule,
  explain: (thrown: string) => string,
): Promise<App> {
  const entry = path.join(codeDir, CODE_ENTRY);
  // Node's resolver does not follow links while the last file that it examined is a pipe, such as stdout. The
  // app would then get a second copy of weaver-ts, through the link to node_modules.
  statSync(entry);
  try {
    return (await importModule(pathToFileURL(entry).href)).app;
  } catch (error) {
    const place = placeOf(error);
    throw new UserError(explain(describeThrown(error) + (place ? `\n    at ${place}` : "")));
  }
}
