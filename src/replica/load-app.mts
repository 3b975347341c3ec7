// Loads the app's code into this process. This is an ES module because it has to import that code.
import { findSourceMap, type SourceMapping } from "node:module";
import path from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { describeThrown, UserError } from "../component/user-error.js";
import type { App } from "../runtime/app.js";
import { CODE_ENTRY } from "./plan.js";

/** Node puts the place of an error in an import statement above the stack, and does not map it to the source. */
function placeOf(error: unknown): string | undefined {
  const [, url, line] = /^(file:\S+):(\d+)\n/.exec(String((error as Error | undefined)?.stack)) ?? [];
  const { originalSource, originalLine = 0 }: Partial<SourceMapping> =
    (url && findSourceMap(url)?.findEntry(Number(line) - 1, 0)) || {};
  return originalSource && `${fileURLToPath(originalSource)}:${originalLine + 1}`;
}

/** `explain` words the error, given a description of what the code threw. */
export async function loadApp(codeDir: string, explain: (thrown: string) => string): Promise<App> {
  // Enable source maps this late, so that Node does not read the maps of the framework's own modules.
  process.setSourceMapsEnabled(true);
  try {
    return (await import(pathToFileURL(path.join(codeDir, CODE_ENTRY)).href)).app;
  } catch (error) {
    const place = placeOf(error);
    throw new UserError(explain(describeThrown(error) + (place ? `\n    at ${place}` : "")));
  }
}
