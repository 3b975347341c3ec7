// The probe's process: see probe.ts. It is an ES module because it has to import the app's code.
import { describeThrown, throwProblems } from "../component/user-error.js";
import { type Config, readSections } from "../config/config.js";
import { ConfigValue, UNKNOWN_ENVIRONMENT, UnsetVariable } from "../config/config-value.js";
import { readSettings } from "../config/read-settings.js";
import { loadApp } from "../replica/frozen/load-app.js";
import type { Wiring } from "../replica/wiring.js";
import { wiringOf } from "../replica/wiring.js";
import { Program } from "../runtime/program.js";
import type { ProbeRequest, ProbeResponse } from "./probe.js";

function checkSettings(program: Program, { source, target }: NonNullable<ProbeRequest["settings"]>): void {
  const document = ConfigValue.parse(source, UNKNOWN_ENVIRONMENT);
  const config = { document, sections: readSections(document, target, program.schema.components) } as Config;
  const problems: string[] = [];
  for (const { schema, declaration } of program.components.values()) {
    try {
      // Variables, and whatever `validate` looks at, exist only where the app runs.
      const settings = declaration.config && { ...declaration.config, validate: undefined };
      readSettings(config, schema, program.schema.types, settings);
    } catch (error) {
      if (!(error instanceof UnsetVariable)) problems.push(describeThrown(error));
    }
  }
  throwProblems(problems);
}

async function load({ codeDir, system, settings }: ProbeRequest): Promise<Wiring> {
  const app = await loadApp(
    codeDir,
    (url) => import(url),
    (thrown) =>
      `The app's code threw while it was loaded here, to read its refs and listeners: ${thrown}\nMove what needs the real environment from the top level into create.`,
  );
  const program = Program.of(app).with(system);
  if (settings) checkSettings(program, settings);
  return wiringOf(program);
}

process.once("message", async (request: ProbeRequest) => {
  const response: ProbeResponse = await load(request).then(
    (wiring) => ({ wiring }),
    (error) => ({ problem: describeThrown(error) }),
  );
  process.send?.({ weaver: response }, () => process.exit(0));
});
process.on("disconnect", () => process.exit(1));
