import { rmSync } from "node:fs";
import path from "node:path";
import { newRunDir } from "../deploy/home.js";
import { multiplexTransport } from "../grpc/multiplex-client.js";
import { MultiplexServer } from "../grpc/multiplex-server.js";
import type { Endpoint, Transport } from "../runtime/transport.js";
import type { Stage } from "./stage.js";

/** The test's process as a replica: it makes and takes calls over gRPC. */
export class Socketed {
  readonly address: string;
  readonly transport: Transport;
  private readonly dir: string;
  private server: MultiplexServer | undefined;

  constructor(private readonly stage: Stage) {
    this.dir = newRunDir(stage.home);
    this.address = `unix:${path.join(this.dir, "test.sock")}`;
    this.transport = multiplexTransport(
      stage.program.methods,
      stage.config.limits,
      undefined,
      stage.config.multiplex,
    );
  }

  async serve(endpoint: Endpoint): Promise<void> {
    this.server = new MultiplexServer(endpoint, this.stage.config.limits, {
      methods: this.stage.program.methods,
    });
    await this.server.listen(this.address);
  }

  async close(): Promise<void> {
    await this.server?.close();
    rmSync(this.dir, { recursive: true, force: true });
  }
}
