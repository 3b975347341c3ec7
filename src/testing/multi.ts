// The mode "multi" uses the real supervisor. The test's process acts as a peer that serves the fakes.
import { pino } from "pino";
import { UserError } from "../component/user-error.js";
import { sourcesOf } from "../generate/run-generator.js";
import { makePlan } from "../release/make-plan.js";
import { Host } from "../replica/host.js";
import { groupsOf, type Plan } from "../replica/plan.js";
import { newRunDir, privateDir } from "../state/home.js";
import { Supervisor } from "../supervisor/supervisor.js";
import type { Peers } from "../supervisor/version.js";
import type { LogEntry } from "../telemetry/logs/log-entry.js";
import { openTestLink } from "./test-link.js";
import type { TestMode, TestSetup } from "./test-mode.js";

export const multi: TestMode = async (setup) => {
  const { fakes, home, log } = setup;
  const plan = await planFor(setup);
  const { link, address, close } = await openTestLink(setup);
  const host = await Host.load({
    ...setup,
    hosted: [...fakes.keys()],
    address,
    transport: link.transport,
  }).catch(async (error) => {
    await close();
    throw error;
  });
  link.endpoint = host.runtime.dispatcher;
  const fakeRoutes = Object.fromEntries([...fakes.keys()].map((name) => [name, [{ id: "test", address }]]));
  const peers: Peers = {
    routes: () => fakeRoutes,
    publish: (_, routes) => host.runtime.setRoutes(routes),
  };
  const relay = ({ level, time: _, msg, ...attributes }: LogEntry): void => {
    log[(pino.levels.labels[level] ?? "info") as pino.Level](attributes, "%s", msg ?? "");
  };
  const supervisor = new Supervisor(
    { home, runDir: newRunDir(home), codeDir: privateDir(home, "code"), peers },
    relay,
  );
  const stop = async (): Promise<void> => {
    await supervisor.stop();
    await supervisor.release();
    await host.stop();
    await close();
  };
  try {
    await host.start({});
    await supervisor.deploy(plan);
  } catch (error) {
    await stop();
    throw error;
  }
  return { host, components: { addresses: supervisor.current?.addresses ?? {}, stop } };
};

async function planFor({
  definition,
  configText,
  program,
  config,
  hosted,
  fakes,
  app,
  root,
}: TestSetup): Promise<Plan> {
  // A compiled app has no entry file here, so use its generated module, which imports every component.
  const entry = sourcesOf(definition)?.entry ?? definition["~file"];
  if (!entry) {
    throw new UserError(
      'The mode "multi" cannot tell which file "app" came from. Import it from weaver.gen.ts.',
    );
  }
  const outline = program.schema.components.map(({ name, methods }) => ({
    name,
    methods: methods.map((method) => ({ name: method.name })),
  }));
  const source = { label: "config", text: configText, targets: config.document.targets };
  const project = { source, root, name: app, entry };
  const plan = await makePlan({ project, outline }, config.target.name);
  const localGroups = groupsOf(plan, config)
    .map((group) => ({
      ...group,
      components: group.components.filter((name) => hosted.includes(name) && !fakes.has(name)),
    }))
    .filter(({ components }) => components.length > 0);
  // Turn off mutual TLS: the test may call any component, which no group's certificate allows.
  return {
    ...plan,
    identities: undefined,
    network: undefined,
    localGroups,
    faked: [...fakes.keys()],
    freePorts: true,
  };
}
