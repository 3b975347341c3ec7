import { once } from "node:events";
import { rmSync } from "node:fs";
import { createServer } from "node:net";
import path from "node:path";
import { setTimeout } from "node:timers/promises";
import { UserError } from "../component/user-error.js";
import { claim } from "./claim.js";
import { newRunDir } from "./home.js";

/** How long a process that is on its way out gets to go. */
const PATIENCE_MS = 3000;

/**
 * Keeps any other process on this machine from running the same singletons, such as a `weaver run`
 * beside a `weaver deploy`, which would share their dataDir. Returns the function that lets go.
 */
export async function lockSingletons(
  names: readonly string[],
  { home, app, runDir }: { home: string; app: string; runDir?: string },
): Promise<() => void> {
  const dir = runDir ?? newRunDir(home);
  const socket = path.join(dir, `lock-${process.pid}`);
  rmSync(socket, { force: true });
  const server = createServer((probe) => probe.destroy()).unref();
  await once(server.listen(socket), "listening");
  const release = (): void => {
    server.close();
    if (!runDir) rmSync(dir, { recursive: true, force: true });
  };
  const giveUpAt = Date.now() + PATIENCE_MS;
  for (const name of names) {
    for (;;) {
      const holder = await claim(path.join(home, "singletons", app, name), socket);
      if (!holder) break;
      if (Date.now() > giveUpAt) {
        release();
        throw new UserError(
          `${name} is a singleton, and process ${holder.pid} already runs it for the app ${app}. Stop that first: see "weaver status".`,
        );
      }
      await setTimeout(50);
    }
  }
  return release;
}
