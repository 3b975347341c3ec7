// The entry point of a replica's process. This is an ES module because it has to import the app's code.
import type { Socket } from "node:net";
import { diskFullProblem, hasNoRoom } from "../component/disk.js";
import { describeThrown } from "../component/user-error.js";
import { ReplicaOutput } from "../telemetry/logs/replica-output.js";
import { loadApp } from "./load-app.mjs";
import { Replica } from "./replica.js";
import type { Assignment, FromReplica, ToReplica } from "./replica-protocol.js";

const send = process.send?.bind(process);
const report = (message: FromReplica): void => void send?.(message, () => {});
const explain = (thrown: string): string => `The app's code threw while it was loading: ${thrown}`;
const replica = new Replica((codeDir) => loadApp(codeDir, explain), report, new ReplicaOutput());

let home: string | undefined;

/** The error of an app's own write names no file, so name the state folder if its disk is full. */
function describe(error: unknown): string {
  const problem = describeThrown(error);
  const mayBeFull = /\bENOSPC\b|SQLITE_FULL|disk is full/.test(problem);
  return mayBeFull && home && hasNoRoom(home) ? `${problem}\n${diskFullProblem(home)}` : problem;
}

process.on("message", (message: ToReplica, handle) => {
  const { weaver: operation, id, argument } = message;
  const reply = (result?: unknown): void => report({ weaver: "reply", id, result });
  if (operation === "load") home = (argument as Assignment).home;
  if (operation === "accept") return reply(replica.accept(argument as string, handle as Socket | undefined));
  (async () => replica[operation](argument as never))().then(reply, (error) =>
    report({ weaver: "reply", id, problem: describe(error) }),
  );
});
process.on("uncaughtExceptionMonitor", (error) => report({ weaver: "crashed", problem: describe(error) }));
// The supervisor has exited.
process.on("disconnect", () => process.exit(1));
// Ignore these signals. A service manager may signal every process at once, and the supervisor then
// stops the replicas in order.
process.on("SIGTERM", () => {}).on("SIGINT", () => {});
