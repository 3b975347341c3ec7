// The generator's process. It takes a Job and answers with an Outcome or a problem.
import { UserError } from "../component/user-error.js";
import { generate } from "./generate.js";
import type { Job } from "./job.js";

process.once("message", (job: Job) => {
  let answer: object;
  try {
    answer = { outcome: generate(job) };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    answer = { problem: error.message };
  }
  process.send?.(answer, () => process.exit());
});
