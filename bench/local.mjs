// Calls within one process.
import { contest, ours, peerEnd, stopAll } from "./support/contest.mjs";

export default async function local() {
  const broker = await peerEnd("moleculer", "local");
  const field = [
    await ours("weaver-ts", { command: "run" }),
    { name: "Moleculer", ...broker, measured: broker.pids },
  ];
  await contest("colocated call", field, { message: "small", inFlight: 1 });
  await stopAll(field);
}
