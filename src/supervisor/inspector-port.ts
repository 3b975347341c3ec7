// The port that a debugger attaches to. In a rollout two processes run at once, so neither can own the port.
// Each has its inspector on a free port, and the supervisor forwards connections to the newest process.
import { connect, type Server, type Socket } from "node:net";
import { type Address, formatAddress } from "../config/units.js";
import { bind, INSPECTOR_LISTENER } from "../replica/bind.js";
import { LEVELS } from "../telemetry/logs/log-entry.js";

const NODE_HINTS = /^(For help, see: https:\/\/nodejs\.org|Waiting for the debugger to disconnect)/;

/** One process's inspector, and the connections to it. */
export class InspectorTarget {
  private readonly connections = new Set<Socket>();
  private lastAttachedAt = -Infinity;
  /** Known once the inspector listens. */
  private port: number | undefined;

  constructor(
    private readonly owner: InspectorPort,
    private readonly replica: string,
    /** Whether the process waits for its first debugger. */
    private isWaiting: boolean,
    private readonly log: (level: number, message: string) => void,
  ) {}

  /** Whether a debugger may have held the process up at any time in the last `periodMs`. */
  mayHavePaused(periodMs: number): boolean {
    return this.isWaiting || this.connections.size > 0 || performance.now() - this.lastAttachedAt < periodMs;
  }

  /** Called once the process no longer waits for a debugger. */
  started(): void {
    this.isWaiting = false;
  }

  /** Takes a line of the process's stderr. Returns whether it is Node's message about the inspector. */
  readLine(line: string): boolean {
    const [, port, id] = /^Debugger listening on ws:\/\/127\.0\.0\.1:(\d+)\/(\S+)$/.exec(line) ?? [];
    if (port && this.port === undefined) {
      this.port = Number(port);
      this.owner.add(this);
      this.announce(`ws://${this.owner.address}/${id}`);
    } else if (line === "Debugger attached.") this.log(LEVELS.info, line);
    else return line.includes(`ws://127.0.0.1:${this.port}/`) || NODE_HINTS.test(line);
    return true;
  }

  forward(client: Socket): void {
    const inspector = connect({ host: "127.0.0.1", port: this.port as number, noDelay: true });
    client.setNoDelay().pipe(inspector).pipe(client);
    this.connections.add(client);
    inspector.on("error", () => client.destroy());
    client.on("close", () => {
      inspector.destroy();
      this.connections.delete(client);
      this.lastAttachedAt = performance.now();
    });
  }

  /** Disconnects the debuggers, which resumes a paused process. */
  detach(): void {
    for (const connection of this.connections) connection.destroy();
  }

  /** Detaches the debuggers for good. */
  close(): void {
    this.owner.remove(this);
    this.detach();
  }

  private announce(url: string): void {
    this.log(LEVELS.info, `Debugger listening on ${url}`);
    if (!/^ws:\/\/(127\.|\[::1\])/.test(url))
      this.log(LEVELS.warn, "anyone who can reach the debugger's port can run code on this machine");
    if (this.isWaiting) this.log(LEVELS.info, `${this.replica} waits for a debugger to attach`);
  }
}

export class InspectorPort {
  /** The versions that use the port. */
  readonly users = new Set<object>();
  /** As `host:port`. */
  address = "";
  /** The newest is last. An older process gets connections again if its successor fails. */
  private targets: InspectorTarget[] = [];
  private readonly opening: Promise<Server>;

  constructor(address: Address) {
    this.opening = bind(INSPECTOR_LISTENER, address, (socket) => this.accept(socket)).then((bound) => {
      this.address = bound.address;
      return bound.server;
    });
  }

  async opened(): Promise<void> {
    await this.opening;
  }

  /** Detaches the debuggers from the older processes, so that an editor attaches to the new code. */
  add(target: InspectorTarget): void {
    for (const older of this.targets) older.detach();
    this.targets.push(target);
  }

  remove(target: InspectorTarget): void {
    this.targets = this.targets.filter((other) => other !== target);
  }

  close(): void {
    this.opening.then(
      (server) => server.close(),
      () => {},
    );
  }

  private accept(socket: Socket): void {
    socket.on("error", () => {});
    const target = this.targets.at(-1);
    // Between a crash and the restart there is no process. A debugger tries again.
    if (target) target.forward(socket);
    else socket.destroy();
  }
}

/** A supervisor's ports. Versions that ask for the same address share a port. */
export class InspectorPorts {
  private readonly byAddress = new Map<string, InspectorPort>();

  async open(user: object, address: Address): Promise<InspectorPort> {
    const key = formatAddress(address.host, address.port);
    const port = this.byAddress.get(key) ?? new InspectorPort(address);
    this.byAddress.set(key, port);
    port.users.add(user);
    await port.opened();
    return port;
  }

  /** Closes the ports that only `user` has used. */
  release(user: object): void {
    for (const [key, port] of this.byAddress) {
      port.users.delete(user);
      if (port.users.size > 0) continue;
      port.close();
      this.byAddress.delete(key);
    }
  }
}
