// Makes this process a replica, which does what its supervisor says.
import { diskFullProblem, hasNoRoom } from "../component/disk.js";
import { describeThrown } from "../component/user-error.js";
import { ReplicaOutput } from "../telemetry/logs/replica-output.js";
import { type ImportModule, loadApp } from "./frozen/load-app.js";
import { Replica } from "./replica.js";
import type { Assignment } from "./replica-protocol.js";
import { SupervisorChannel } from "./supervisor-channel.js";

let home: string | undefined;

/** The error of an app's own write names no file, so name the state folder if its disk is full. */
function describe(error: unknown): string {
  const problem = describeThrown(error);
  const mayBeFull = /\bENOSPC\b|SQLITE_FULL|disk is full/.test(problem);
  return mayBeFull && home && hasNoRoom(home) ? `${problem}\n${diskFullProblem(home)}` : problem;
}

export function serveSupervisor(importModule: ImportModule): void {
  const channel = new SupervisorChannel();
  process.on("uncaughtExceptionMonitor", (error) =>
    channel.send({ weaver: "crashed", problem: describe(error) }),
  );

  const explain = (thrown: string): string => `The app's code threw while it was loading: ${thrown}`;
  const replica = new Replica(
    (codeDir) => loadApp(codeDir, importModule, explain),
    channel,
    new ReplicaOutput(),
  );
  channel.listen(({ weaver: operation, id, argument }, socket) => {
    const reply = (result?: unknown): void => channel.send({ weaver: "reply", id, result });
    if (operation === "load") home = (argument as Assignment).home;
    if (operation === "accept") return reply(replica.accept(argument as string, socket));
    (async () => replica[operation](argument as never))().then(reply, (error) =>
      channel.send({ weaver: "reply", id, problem: describe(error) }),
    );
  });
}
