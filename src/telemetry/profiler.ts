// Profiles this process, in the formats that Chrome DevTools opens.
import { Session } from "node:inspector/promises";
import { setTimeout } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { UserError } from "../component/user-error.js";
import { sourcePlaceOf } from "./source-maps.js";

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
    const place = sourcePlaceOf(frame.url, frame.lineNumber, frame.columnNumber);
    if (place) {
      frame.url = pathToFileURL(place.file).href;
      frame.lineNumber = place.line;
      frame.columnNumber = place.column;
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
