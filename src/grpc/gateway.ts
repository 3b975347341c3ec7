// The server at the [grpc] address: the exposed methods as ordinary gRPC, with reflection and health.
import type { Socket } from "node:net";
import { toBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import {
  type ConnectionInjector,
  Server,
  ServerCredentials,
  type ServerDuplexStream,
  type ServerUnaryCall,
  type sendUnaryData,
} from "@grpc/grpc-js";
import { ReflectionService } from "@grpc/reflection";
import { HealthImplementation, service as healthService } from "grpc-health-check";
import { exposedPart, type GrpcConfig, isExposed } from "../config/grpc-config.js";
import type { Limits } from "../config/limits.js";
import { Admission } from "../runtime/dispatcher.js";
import { systemClock, within } from "../runtime/platform.js";
import type { LoadedComponent, Method, Program } from "../runtime/program.js";
import type { Runtime } from "../runtime/runtime.js";
import { describeSchema } from "../schema/descriptors.js";
import type { Schema } from "../schema/model.js";
import type { Entrance } from "../telemetry/calls.js";
import { asIs, sizeOptions } from "./channel.js";
import { type Forwarding, GatewayCall } from "./gateway-call.js";

/** How long a client gets, after the last call, to close its connection itself. */
const LINGER_MS = 500;

export class Gateway {
  /** The components that it calls. */
  readonly refs: readonly string[];
  private readonly server: Server;
  private readonly injector: ConnectionInjector;
  private readonly health: HealthImplementation;
  private readonly services: string[];
  private calls = 0;
  private onIdle: (() => void) | undefined;

  constructor(
    private readonly program: Program,
    private readonly runtime: Runtime,
    { expose }: GrpcConfig,
    private readonly limits: Limits,
    private readonly entrance?: Entrance,
  ) {
    const components = exposedPart(program.schema.components, expose);
    this.refs = components.map((component) => component.name);
    this.services = ["", ...components.map((component) => component.service)];
    this.server = new Server(sizeOptions(limits.maxMessageBytes));
    const admission = new Admission(limits);
    for (const method of program.methods) {
      if (isExposed(expose, method.component, method.name)) this.register(method, admission);
    }
    this.health = new HealthImplementation(
      Object.fromEntries(this.services.map((name) => [name, "SERVING"])),
    );
    this.health.addToServer(this.server);
    reflection({ components, types: program.schema.types }).addToServer(this.server);
    this.injector = this.server.createConnectionInjector(ServerCredentials.createInsecure());
  }

  accept(socket: Socket): void {
    socket.setNoDelay(true);
    this.injector.injectConnection(socket);
  }

  /** Tells clients to go elsewhere, and lets their calls finish. */
  async close(): Promise<void> {
    for (const name of this.services) this.health.setStatus(name, "NOT_SERVING");
    const closed = new Promise((resolve) => this.server.tryShutdown(resolve));
    const deadline = Date.now() + this.limits.stopTimeoutMs;
    // Health watches and reflection streams never end, so wait for forwarded calls alone.
    while (!(await within(systemClock, LINGER_MS, closed)) && this.calls > 0 && Date.now() < deadline) {
      const idle = new Promise<void>((resolve) => {
        this.onIdle = resolve;
      });
      await within(systemClock, deadline - Date.now(), idle);
    }
    this.server.forceShutdown();
  }

  private register(method: Method, admission: Admission): void {
    const { program, limits, entrance } = this;
    const stub = this.runtime.client(
      program.components.get(method.component) as LoadedComponent,
      entrance?.caller,
    );
    const invoke = stub[method.name] as Forwarding["invoke"];
    const forwarding = { method, invoke, errors: program.errors, limits, admission, entrance };
    const track = async (served: Promise<void>): Promise<void> => {
      this.calls++;
      await served;
      if (--this.calls === 0) this.onIdle?.();
    };
    // On the wire, every kind of streaming call is a bidirectional one.
    const handler = method.streams
      ? (call: ServerDuplexStream<Buffer, Buffer>) => track(new GatewayCall(forwarding, call).streaming())
      : (call: ServerUnaryCall<Buffer, Buffer>, respond: sendUnaryData<Buffer>) =>
          track(new GatewayCall(forwarding, call).unary(respond));
    this.server.register(method.path, handler, asIs, asIs, method.streams ? "bidi" : "unary");
  }
}

function reflection(exposed: Schema): ReflectionService {
  const { files, imports } = describeSchema(exposed);
  const protos = [...files, ...imports.map((file) => file.proto)];
  const fileDescriptorProtos = protos.map((proto) => Buffer.from(toBinary(FileDescriptorProtoSchema, proto)));
  // The library takes descriptors only as part of a message's definition.
  const definitions = { exposed: { fileDescriptorProtos }, health: healthService.Check?.requestType };
  const services = [...exposed.components.map((component) => component.service), "grpc.health.v1.Health"];
  return new ReflectionService(definitions as unknown as ConstructorParameters<typeof ReflectionService>[0], {
    services,
  });
}
