// Node's inspector, in a replica that is debugged. It is opened from code, because with `--inspect-brk`
// Node would pause in the framework, and the app's child processes would inherit the flag.
import { readFileSync, writeSync } from "node:fs";
import inspector, { type Debugger, Session } from "node:inspector";
import { SourceMap } from "node:module";
import { fileURLToPath } from "node:url";
import { excludePauses } from "../component/monotonic-clock.js";
import { isFrameworkFrame } from "../component/user-error.js";

/** With `breaksAtStart`, blocks until a debugger has attached. Call it before the app's code is loaded. */
export function openInspector(breaksAtStart: boolean): void {
  excludePauses();
  const url = inspector.url();
  if (!url) inspector.open(0, "127.0.0.1", breaksAtStart);
  else {
    // An editor's terminal has opened the inspector, through NODE_OPTIONS.
    writeSync(2, `Debugger listening on ${url}\n`);
    if (breaksAtStart) inspector.waitForDebugger();
  }
  if (breaksAtStart) breakAtFirstStatement();
}

/**
 * Sets a breakpoint at the start of each of the app's modules, and removes them all once one is hit.
 * A session in the same thread gets its replies synchronously, so before the module runs.
 */
function breakAtFirstStatement(): void {
  const session = new Session();
  session.connect();
  session.post("Debugger.enable");
  session.on("Debugger.scriptParsed", ({ params: script }) => {
    const map = sourceMapOfApp(script);
    if (!map) return;
    const start = { scriptId: script.scriptId, lineNumber: 0, columnNumber: 0 };
    session.post("Debugger.getPossibleBreakpoints", { start, restrictToFunction: true }, (_, result) => {
      // Skip the compiler's helpers, which have no place in the source.
      const location = result?.locations.find(({ lineNumber, columnNumber = 0 }) => {
        const entry = map.findEntry(lineNumber, columnNumber);
        return "generatedLine" in entry && entry.generatedLine === lineNumber;
      });
      if (location) session.post("Debugger.setBreakpoint", { location });
    });
  });
  // The process stays paused for the attached debugger. If that has gone, the process continues.
  session.on("Debugger.paused", ({ params }) => {
    // An editor also pauses before each module, to read its source map. Such a pause lists no breakpoint here.
    if (params.hitBreakpoints?.length) session.post("Debugger.disable");
  });
}

/** Returns undefined for a script that is not the app's own compiled code. */
function sourceMapOfApp({ url, sourceMapURL }: Debugger.ScriptParsedEventDataType): SourceMap | undefined {
  try {
    if (!sourceMapURL || url.includes("/node_modules/") || isFrameworkFrame(fileURLToPath(url)))
      return undefined;
    const [, base64] = /^data:.*?;base64,(.*)/.exec(sourceMapURL) ?? [];
    const json = base64 ? Buffer.from(base64, "base64") : readFileSync(new URL(sourceMapURL, url));
    return new SourceMap(JSON.parse(json.toString()));
  } catch {
    return undefined; // The script is not a file, or it names a source map that is missing.
  }
}
