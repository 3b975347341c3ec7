// The generator's process. It replies to each request with a result or a problem, until its parent
// disconnects.
import { UserError } from "../component/user-error.js";
import { compile } from "./compile/compile.js";
import { generate } from "./generate.js";
import type { GeneratorRequest } from "./job.js";
import { cacheCode } from "./link/code-cache.js";
import { IN_PLACE, linkedFolders, outDirLink, packageLinks } from "./link/layout.js";
import { link } from "./link/link.js";

async function run({ kind, job }: GeneratorRequest): Promise<object> {
  if (kind === "generate") return generate(job);
  const { app, inputs } = await compile(job);
  if (kind === "compile") return app;
  const files = link(app, IN_PLACE, job.packageDir);
  const links = { ...packageLinks(app), ...outDirLink(app, IN_PLACE) };
  return cacheCode(job, { files, links, linkedFolders: linkedFolders(app, IN_PLACE) }, inputs);
}

process.on("message", async (request: GeneratorRequest) => {
  let reply: object;
  try {
    reply = { outcome: await run(request) };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    reply = { problem: error.message };
  }
  // The parent may have exited by now, so ignore a failure to send.
  process.send?.(reply, () => {});
});
process.on("disconnect", () => process.exit());
