// A client of the inspector protocol. As an editor does, it finds source lines through source maps.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { SourceMap } from "node:module";
import { fileURLToPath } from "node:url";
import { onTestFinished, vi } from "vitest";
import WebSocket from "ws";

const WAIT = { timeout: 60_000, interval: 25 };

/** The URL that the inspector on `port` lists now, or undefined if it does not answer. */
export function inspectorUrl(port: number) {
  return fetch(`http://127.0.0.1:${port}/json/list`)
    .then(async (response) => (await response.json())[0].webSocketDebuggerUrl)
    .catch(() => undefined);
}

function readSourceMap({ url, sourceMapURL }) {
  const mapUrl = new URL(sourceMapURL, url);
  const isInline = mapUrl.protocol === "data:";
  const payload = JSON.parse(
    String(isInline ? Buffer.from(sourceMapURL.split(",")[1], "base64") : readFileSync(mapUrl)),
  );
  return { map: new SourceMap(payload), base: isInline ? url : mapUrl };
}

export class DebuggerClient {
  readonly closed: Promise<unknown>;
  private readonly scripts = new Map();
  private readonly replies = new Map();
  private readonly pauses = [];

  /** Attaches to the process behind `port`, once that is no longer the process of `previous`. */
  static async attach(port: number, previous?: DebuggerClient) {
    const url = await vi.waitUntil(async () => {
      const listed = await inspectorUrl(port);
      return listed !== previous?.socket.url && listed;
    }, WAIT);
    const client = new DebuggerClient(new WebSocket(url));
    await once(client.socket, "open");
    await client.send("Debugger.enable");
    await client.send("Debugger.setInstrumentationBreakpoint", {
      instrumentation: "beforeScriptWithSourceMapExecution",
    });
    await client.send("Runtime.runIfWaitingForDebugger");
    return client;
  }

  private constructor(readonly socket: WebSocket) {
    onTestFinished(() => socket.terminate());
    this.closed = new Promise((resolve) => socket.on("close", resolve).on("error", () => {}));
    socket.on("message", (text) => {
      const { id, method, params, result, error } = JSON.parse(String(text));
      if (params?.reason === "instrumentation") this.resume();
      else if (method === "Debugger.paused") this.pauses.push(params);
      else if (method !== "Debugger.scriptParsed") this.replies.get(id)?.(result, error);
      else if (params.sourceMapURL && params.url.includes("/.home/"))
        this.scripts.set(params.scriptId, { ...params, ...readSourceMap(params) });
    });
  }

  send(method: string, params = {}) {
    const id = this.replies.size + 1;
    this.socket.send(JSON.stringify({ id, method, params }));
    return new Promise((resolve, reject) =>
      this.replies.set(id, (result, error) => (error ? reject(new Error(error.message)) : resolve(result))),
    );
  }

  /** Sets a breakpoint on the line of `file` that contains `text`. The file's code must be loaded. */
  async breakAt(file: string, text: string) {
    for (const scriptId of this.scripts.keys()) {
      const start = { scriptId, lineNumber: 0 };
      const { locations } = await this.send("Debugger.getPossibleBreakpoints", { start });
      const location = locations.find((candidate) => {
        const source = this.sourceOf(candidate);
        return source.file === file && source.line?.includes(text);
      });
      if (location) return void (await this.send("Debugger.setBreakpoint", { location }));
    }
    throw new Error(`No script has code for ${text} in ${file}.`);
  }

  /** Waits for the next pause. Returns the source line, and a way to evaluate expressions there. */
  async paused() {
    const { callFrames } = await vi.waitUntil(() => this.pauses.shift(), WAIT);
    const [{ location, callFrameId }] = callFrames;
    const evaluate = async (expression: string) =>
      (await this.send("Debugger.evaluateOnCallFrame", { callFrameId, expression })).result.value;
    return { ...this.sourceOf(location), evaluate };
  }

  resume() {
    return this.send("Debugger.resume");
  }

  private sourceOf({ scriptId, lineNumber, columnNumber }) {
    const script = this.scripts.get(scriptId);
    const { originalSource, originalLine } = script?.map.findEntry(lineNumber, columnNumber) ?? {};
    if (!originalSource?.endsWith(".ts")) return {};
    const file = fileURLToPath(new URL(originalSource, script.base));
    return { file, line: readFileSync(file, "utf8").split("\n")[originalLine]?.trim() };
  }
}
