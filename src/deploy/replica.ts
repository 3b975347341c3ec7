// The inside of a replica: a Host that a supervisor drives.
import type { Socket } from "node:net";
import { pathToFileURL } from "node:url";
import { describeThrown, UserError } from "../component/user-error.js";
import type { MultiplexServer } from "../grpc/multiplex-server.js";
import type { App } from "../runtime/app.js";
import { Program } from "../runtime/program.js";
import type { Routes } from "../runtime/runtime.js";
import { createLogger } from "../telemetry/logger.js";
import { Host } from "./host.js";
import { configOf } from "./plan.js";
import type { Assignment, FromReplica, Loaded, Operations } from "./replica-protocol.js";

const HURRIED_DRAIN_MS = 500;

export class Replica implements Operations {
  private host: Host | undefined;
  private server: MultiplexServer | undefined;

  constructor(
    private readonly importModule: (url: string) => Promise<{ app: App }>,
    private readonly report: (event: FromReplica) => void,
  ) {}

  async load(assignment: Assignment): Promise<Loaded> {
    const { plan, bundleFile, name, hosted, address, home, runDir } = assignment;
    // A process that is alone never loads gRPC.
    const client = address ? await import("../grpc/multiplex-client.js") : undefined;
    const server = address ? await import("../grpc/multiplex-server.js") : undefined;
    const program = Program.of(await this.importApp(bundleFile));
    const config = configOf(plan);
    const { app, version, root } = plan;
    this.host = await Host.load({
      program,
      config,
      app,
      root,
      hosted,
      home,
      runDir,
      drainLimitMs: plan.hurried ? HURRIED_DRAIN_MS : undefined,
      address,
      log: createLogger({ app, version, replica: name }),
      transport: client?.multiplexTransport(program.methods, config.limits),
      onReady: (component) => this.report({ weaver: "ready", component }),
    });
    this.server = server && new server.MultiplexServer(this.host.runtime.dispatcher, config.limits);
    await this.server?.listen(address as string);
    return { graph: [...program.graph], listeners: [...program.listeners] };
  }

  async start(addresses: Record<string, string>): Promise<void> {
    await this.host?.start(addresses);
  }

  setRoutes(routes: Routes): void {
    this.host?.runtime.setRoutes(routes);
  }

  ping(): void {}

  accept(listener: string, socket?: Socket): void {
    if (socket) this.host?.accept(listener, socket);
  }

  async drain(graceMs: number): Promise<void> {
    await this.host?.drain(graceMs);
  }

  async stopComponent(name: string): Promise<void> {
    await this.host?.runtime.stopComponent(name);
  }

  async exit(): Promise<void> {
    await this.host?.stop();
    await this.server?.close();
    process.exit(0);
  }

  private async importApp(bundleFile: string): Promise<App> {
    // Only now, so that Node does not read the maps of the framework's own modules.
    process.setSourceMapsEnabled(true);
    try {
      return (await this.importModule(pathToFileURL(bundleFile).href)).app;
    } catch (error) {
      throw new UserError(`The app's code threw while it was loading: ${describeThrown(error)}`);
    }
  }
}
