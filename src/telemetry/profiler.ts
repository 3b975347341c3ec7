// Profiles this process, in the formats that Chrome DevTools opens.
import { Session } from "node:inspector/promises";
import { findSourceMap, type SourceMapping } from "node:module";
import { setTimeout } from "node:timers/promises";
import { UserError } from "../component/user-error.js";

/** The mean distance between sampled allocations. */
const HEAP_SAMPLE_BYTES = 16 * 1024;

export interface ProfileRequest {
  readonly type: "cpu" | "heap";
  readonly durationMs: number;
}

interface ProfileNode {
  callFrame: { url: string; lineNumber: number; columnNumber: number; scriptId: string };
  children?: (ProfileNode | number)[] | undefined;
  positionTicks?: unknown;
}

/** Points the frames of the app's compiled code at the user's own files. */
function mapToSources(roots: ProfileNode[]): void {
  const pending = [...roots];
  for (const node of pending) {
    const frame = node.callFrame;
    const entry: Partial<SourceMapping> | undefined = frame.url
      ? findSourceMap(frame.url)?.findEntry(frame.lineNumber, frame.columnNumber)
      : undefined;
    if (entry?.originalSource) {
      frame.url = entry.originalSource;
      frame.lineNumber = entry.originalLine ?? 0;
      frame.columnNumber = entry.originalColumn ?? 0;
      // positionTicks refers to lines of the compiled file, not of its source.
      node.positionTicks = undefined;
    }
    for (const child of node.children ?? []) if (typeof child === "object") pending.push(child);
  }
}

let busy = false;

/** Resolves to the text of a .cpuprofile or .heapprofile file. */
export async function profile({ type, durationMs }: ProfileRequest): Promise<string> {
  if (busy) throw new UserError("it is being profiled already. Try again when that has ended.");
  busy = true;
  const session = new Session();
  try {
    session.connect();
    if (type === "cpu") {
      await session.post("Profiler.enable");
      await session.post("Profiler.start");
      await setTimeout(durationMs);
      const { profile } = await session.post("Profiler.stop");
      mapToSources(profile.nodes);
      return JSON.stringify(profile);
    }
    await session.post("HeapProfiler.startSampling", { samplingInterval: HEAP_SAMPLE_BYTES });
    await setTimeout(durationMs);
    const { profile } = await session.post("HeapProfiler.stopSampling");
    mapToSources([profile.head]);
    return JSON.stringify(profile);
  } finally {
    session.disconnect();
    busy = false;
  }
}
