// The compiler takes hundreds of megabytes, so it runs in a separate process, and long-lived callers never
// load it.
import { type ChildProcess, fork } from "node:child_process";
import { entryScript } from "../component/entry-scripts.js";
import { UserError } from "../component/user-error.js";
import type { GeneratorJob, GeneratorRequest } from "./job.js";

/** Keeps the compiler and its parsed files in memory between jobs. One job runs at a time. */
export class ResidentGenerator {
  private child: ChildProcess | undefined;
  private lastRun: Promise<unknown> = Promise.resolve();
  private closed = false;
  private idleTimer: NodeJS.Timeout | undefined;

  /** With `idleMs`, the process ends once it has had no job for that long, and never delays an exit. */
  constructor(private readonly idleMs?: number) {}

  run<Result>(request: GeneratorRequest): Promise<Result> {
    const result = this.lastRun.then(() => this.send<Result>(request)).finally(() => this.becomeIdle());
    this.lastRun = result.catch(() => {});
    return result;
  }

  /** Loads the compiler in the background, unless an earlier run has loaded it. */
  warmUp(job: GeneratorJob): void {
    if (!this.child)
      this.run({ kind: "generate", job: { ...job, check: true, force: true } }).catch(() => {});
  }

  close(): void {
    this.closed = true;
    this.child?.kill();
  }

  private becomeIdle(): void {
    const { child, idleMs } = this;
    if (!child || idleMs === undefined) return;
    child.unref();
    child.channel?.unref();
    this.idleTimer = setTimeout(() => child.connected && child.disconnect(), idleMs).unref();
  }

  private send<Result>(request: GeneratorRequest): Promise<Result> {
    if (this.closed) throw new UserError("The generator was stopped.");
    if (!this.child?.connected) {
      this.child = fork(entryScript("generator"), {
        // The type checker allocates fast, and a larger young generation avoids most garbage collections.
        execArgv: ["--max-semi-space-size=64", "--min-semi-space-size=32"],
        stdio: ["ignore", "ignore", "inherit", "ipc"],
      });
    }
    const { child } = this;
    clearTimeout(this.idleTimer);
    child.ref();
    child.channel?.ref();
    return new Promise((resolve, reject) => {
      const crashed = (code: number | null, signal: string | null): void =>
        reject(new UserError(`The generator crashed (${signal ?? `exit code ${code}`}).`));
      child.on("error", reject).once("close", crashed);
      child.once("message", ({ outcome, problem }: { outcome?: Result; problem?: string }) => {
        child.off("error", reject).off("close", crashed);
        if (outcome) resolve(outcome);
        else reject(new UserError(problem));
      });
      child.send(request);
    });
  }
}
