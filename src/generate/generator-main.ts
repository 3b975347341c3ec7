// The generator's process. It replies to each request with a result or a problem, until its parent
// disconnects.
import { UserError } from "../component/user-error.js";
import { compile } from "./compile/compile.js";
import { generate } from "./generate.js";
import type { GeneratorRequest } from "./job.js";

process.on("message", async (request: GeneratorRequest) => {
  let reply: object;
  try {
    reply = { outcome: "generate" in request ? generate(request.generate) : await compile(request.compile) };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    reply = { problem: error.message };
  }
  // The parent may have exited by now, so ignore a failure to send.
  process.send?.(reply, () => {});
});
process.on("disconnect", () => process.exit());
