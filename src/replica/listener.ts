// The replica's side of a listener. It never binds a port, and receives sockets that were already accepted.
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { isIPv6, type Server, type Socket } from "node:net";
import type { Logger } from "pino";
import type { Listener } from "../component/listener.js";
import { UserError } from "../component/user-error.js";
import type { Drain } from "../runtime/drain.js";
import { type HttpObserver, isHealthCheck } from "../telemetry/http.js";
import { traceRequestsForSdk } from "../telemetry/sdk/requests.js";
import { Drainer } from "./drainer.js";
import { RequestQueue } from "./request-queue.js";

/** How many connections may wait for `serve` or `attach`, and for how long. */
const MAX_PENDING_SOCKETS = 1024;
const MAX_PENDING_MS = 30_000;
/**
 * How long an idle HTTP/1 connection stays open. A load balancer loses a request if the server closes first,
 * and Google's keeps its connections for 600 s.
 */
const KEEP_ALIVE_MS = 620_000;

/** The options that `net.Server` applies to the sockets that it accepts. */
type SocketOptions = Partial<{ allowHalfOpen: boolean; noDelay: boolean; pauseOnConnect: boolean }>;

export class HostedListener implements Listener {
  private attached: { server: Server & SocketOptions; drainer: Drainer } | undefined;
  private readonly pendingSockets = new Map<Socket, NodeJS.Timeout>();

  constructor(
    private readonly name: string,
    readonly address: string,
    private readonly log: Logger,
    private readonly observer?: HttpObserver,
    private readonly component?: string,
  ) {}

  readonly serve: Listener["serve"] = (handler) => {
    if (typeof handler !== "function") {
      throw new UserError(
        `listeners.${this.name}.serve needs a request handler, such as an Express app. For a server, call attach.`,
      );
    }
    // An SDK instruments node:http when it is next required, which an app that only calls `serve` never does.
    require("node:http");
    const server = createServer((request, response) => {
      if (isHealthCheck(request)) return void response.end("OK\n");
      try {
        const result = handler(request, response);
        if (result instanceof Promise) result.catch((error) => this.fail(request, response, error));
      } catch (error) {
        this.fail(request, response, error);
      }
    });
    this.attach(server);
  };

  readonly attach: Listener["attach"] = (server) => {
    if (this.attached) {
      throw new UserError(`The listener "${this.name}" is served already. Call serve or attach once.`);
    }
    if (typeof server?.getConnections !== "function") {
      throw new UserError(
        `listeners.${this.name}.attach needs a net.Server, such as fastify.server. For a request handler, call serve.`,
      );
    }
    // Keep a timeout that the app or its framework has chosen.
    if ("keepAliveTimeout" in server && server.keepAliveTimeout === createServer().keepAliveTimeout)
      server.keepAliveTimeout = KEEP_ALIVE_MS;
    this.attached = { server, drainer: new Drainer(server) };
    // The observer wraps the queue, so that its metrics and spans include the wait and the refusals.
    new RequestQueue(this.observer).attach(server);
    this.observer?.attach(server);
    traceRequestsForSdk(server, { name: this.name, component: this.component });
    this.emulateListening(server);
    for (const [socket, timer] of this.pendingSockets) {
      clearTimeout(timer);
      if (!socket.destroyed) this.accept(socket);
    }
    this.pendingSockets.clear();
  };

  accept(socket: Socket): void {
    if (!this.attached) return void this.enqueue(socket);
    const { server } = this.attached;
    socket.allowHalfOpen = server.allowHalfOpen ?? false;
    if (server.noDelay) socket.setNoDelay(true);
    // An explicitly paused socket does not start to flow when it gets a reader, so reset its flowing state.
    if (!server.pauseOnConnect) Object.assign(socket, { readableFlowing: null }).read(0);
    server.emit("connection", Object.assign(socket, { server }));
  }

  /** Undefined until `serve` or `attach` has been called. */
  get drainer(): Drainer | undefined {
    return this.attached?.drainer;
  }

  /** Lets the connections finish, then closes the server. Idle connections get `idleMs` to make a last request. */
  async drain(drain: Drain, idleMs: number): Promise<void> {
    for (const socket of this.pendingSockets.keys()) this.drop(socket);
    await this.drainer?.drain(drain, idleMs, (count) =>
      this.log.warn(
        `closed ${count} connections to "${this.name}" that were still open ${drain.describeTimeout()}`,
      ),
    );
    this.attached?.server.close();
  }

  /**
   * Makes the server behave as if it were listening. An HTTP server starts its header and request
   * timeouts only on the "listening" event.
   */
  private emulateListening(server: Server): void {
    const split = this.address.lastIndexOf(":");
    const host = this.address.slice(0, split).replace(/^\[|\]$/g, "");
    const port = Number(this.address.slice(split + 1));
    const close = server.close.bind(server);
    server.address = () => ({ address: host, port, family: isIPv6(host) ? "IPv6" : "IPv4" });
    // The server has no handle, so `close` would pass its callback an error that the server is not running.
    server.close = (done) => close(() => done?.());
    Object.defineProperty(server, "listening", { value: true, configurable: true });
    server.emit("listening");
  }

  private enqueue(socket: Socket): void {
    if (this.pendingSockets.size >= MAX_PENDING_SOCKETS) return void socket.destroy();
    const expire = (): void => {
      this.log.warn(`nothing serves the listener "${this.name}". Call its serve or attach in create.`);
      this.drop(socket);
    };
    socket.on("error", () => {});
    this.pendingSockets.set(socket, setTimeout(expire, MAX_PENDING_MS));
  }

  private drop(socket: Socket): void {
    clearTimeout(this.pendingSockets.get(socket));
    this.pendingSockets.delete(socket);
    socket.destroy();
  }

  /** Handles an error from a request handler, so that one failed request does not crash the process. */
  private fail(request: IncomingMessage, response: ServerResponse, err: unknown): void {
    this.log.error({ err }, `${request.method} ${request.url?.split("?")[0]} failed`);
    if (response.writableEnded) return;
    if (response.headersSent) return void response.destroy();
    for (const header of response.getHeaderNames()) response.removeHeader(header);
    response.writeHead(500, { "content-type": "text/plain" }).end("Internal Server Error\n");
  }
}
