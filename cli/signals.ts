// What Ctrl-C and SIGTERM do to a command that deploys.

/** npm forwards a Ctrl-C that the terminal has already delivered, so signals this close count as one. */
const DUPLICATE_SIGNAL_MS = 200;

/**
 * The first Ctrl-C stops the deployment gracefully, and the second kills it. Returns a function that says
 * whether a signal has arrived.
 */
export function stopOnSignals(deployment: {
  stop(force?: boolean, signal?: "SIGINT"): Promise<void>;
}): () => boolean {
  let firstAt: number | undefined;
  const onSignal = (signal: string): void => {
    if (firstAt === undefined) {
      firstAt = performance.now();
      if (signal === "SIGINT") console.error("Stopping. Press Ctrl-C again to force.");
      void deployment.stop(false, signal === "SIGINT" ? signal : undefined);
    } else if (performance.now() - firstAt > DUPLICATE_SIGNAL_MS) {
      console.error("Killing the replicas.");
      process.exitCode = 130;
      void deployment.stop(true);
    }
  };
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, onSignal);
  return () => firstAt !== undefined;
}

/** The first Ctrl-C aborts `controller`, and the second ends the command. */
export function abortOnSignals(controller: AbortController): void {
  let firstAt = Infinity;
  const interrupt = (): void => {
    if (performance.now() - firstAt > DUPLICATE_SIGNAL_MS) process.exit(130);
    if (controller.signal.aborted) return;
    firstAt = performance.now();
    console.error("Calling the deploy off. Press Ctrl-C again to leave it as it is.");
    controller.abort();
  };
  for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, interrupt);
}

/**
 * Says what Ctrl-C has done to a deploy that another process carries out. That process calls the deploy off
 * when this command exits. Returns a function that removes the handler.
 */
export function explainOnInterrupt(): () => void {
  const interrupt = (): void => {
    console.error('Interrupted. A deploy that had not finished is called off: see "weaver status".');
    process.exit(130);
  };
  process.on("SIGINT", interrupt);
  return () => process.off("SIGINT", interrupt);
}
