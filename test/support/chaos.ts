// The chaos tests run in a short form under `npm run test:system`, and in a long one under `npm run bench:chaos`.
import { setTimeout } from "node:timers/promises";

const LONG = process.env.CHAOS === "long";

export function size<T>(short: T, long: T) {
  return LONG ? long : short;
}

/** Prints what the long form saw. */
export function report(what: string, figures: object) {
  if (LONG) console.log(`${what}: ${JSON.stringify(figures)}`);
}

/** Runs `step` in several loops until `stop`. The short form pauses, to leave the machine to other tests. */
export function load(loops: number, step: () => Promise<unknown>) {
  let going = true;
  const errors: string[] = [];
  const done = Array.from({ length: loops }, async () => {
    while (going) {
      await step().catch((error) => errors.push(String(error)));
      if (!LONG) await setTimeout(15);
    }
  });
  return {
    /** Resolves to what the steps threw. */
    async stop() {
      going = false;
      await Promise.all(done);
      return errors;
    },
  };
}
