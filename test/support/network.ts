// Test hosts in network namespaces, joined by a bridge in one more, the hub. Nothing in them has a
// route out, and nothing outside has a route in: a test reaches them through a Unix socket.
import { execFileSync, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { chmodSync, existsSync, mkdtempSync, rmSync } from "node:fs";
import { Agent, request } from "node:http";
import { connect, type Socket } from "node:net";
import { tmpdir } from "node:os";
import path from "node:path";
import { text } from "node:stream/consumers";
import { vi } from "vitest";
import { launch } from "./project.js";

export const HUB_IP = "10.77.0.1";

/** Reads "host:port", connects to it, says so with one byte, and then passes bytes both ways. */
const TUNNEL = `
const net = require("node:net");
net.createServer((outer) => outer.on("error", () => {}).once("data", (address) => {
  const [host, port] = String(address).split(":");
  const inner = net.connect({ host, port, noDelay: true }, () => outer.write("+", () => inner.pipe(outer).pipe(inner)));
  inner.on("error", () => outer.destroy());
  outer.on("close", () => inner.destroy());
})).listen(process.argv[1]);`;

function ip(words: string) {
  return execFileSync("ip", words.split(" "), { encoding: "utf8", stdio: "pipe" });
}

export class Namespace {
  constructor(
    readonly name: string,
    readonly ip: string,
  ) {}

  start(command: string[], options = {}) {
    return launch("ip", ["netns", "exec", this.name, ...command], options);
  }

  /** Replaces its firewall with one whose chain on each hook has these rules. */
  filter(chains: { input?: string[]; output?: string[] }) {
    const chain = ([hook, rules]) =>
      `chain ${hook} { type filter hook ${hook} priority 0;\n${rules.join("\n")}\n}`;
    const input = `flush ruleset\ntable inet test {\n${Object.entries(chains).map(chain).join("\n")}\n}\n`;
    execFileSync("ip", ["netns", "exec", this.name, "nft", input]);
  }

  pids() {
    return ip(`netns pids ${this.name}`).split("\n").filter(Boolean).map(Number);
  }

  /** The command lines of its processes. */
  processes() {
    const { stdout } = spawnSync("ps", ["-ww", "-o", "args=", "-p", this.pids().join(",")], {
      encoding: "utf8",
    });
    return stdout.split("\n").filter(Boolean);
  }

  remove() {
    for (const pid of this.pids()) spawnSync("kill", ["-KILL", String(pid)]);
    ip(`netns delete ${this.name}`);
  }
}

export class Network {
  readonly dir = mkdtempSync(path.join(tmpdir(), "weaver-net-"));
  readonly hub: Namespace;
  private readonly prefix = `weaver-${randomBytes(3).toString("hex")}`;
  private readonly members = new Set<Namespace>();
  private readonly socket = path.join(this.dir, "tunnel");
  /** No server can close an idle connection without racing its client, so this one gives them up first. */
  private readonly agent = Object.assign(new Agent({ keepAlive: true, timeout: 250 }), {
    createConnection: ({ host, port }, done) =>
      void this.connect(`${host}:${port}`).then((socket) => done(null, socket), done),
  });
  private count = 1;

  constructor() {
    chmodSync(this.dir, 0o755);
    this.hub = this.namespace(HUB_IP);
    ip(`-n ${this.hub.name} link add bridge0 address 02:00:00:00:00:01 type bridge`);
    this.raise(this.hub, "bridge0");
    this.hub.start([process.execPath, "-e", TUNNEL, this.socket]);
  }

  async ready() {
    await vi.waitUntil(() => existsSync(this.socket), 60_000);
  }

  /** A host, with an address that no other has had. */
  add() {
    const host = this.namespace(`10.77.0.${++this.count}`);
    ip(`-n ${this.hub.name} link add port${this.count} type veth peer name eth0 netns ${host.name}`);
    ip(`-n ${this.hub.name} link set port${this.count} master bridge0 up`);
    this.raise(host, "eth0");
    return host;
  }

  drop(host: Namespace) {
    if (this.members.delete(host)) host.remove();
  }

  /** A connection from the hub to `ip:port`. */
  async connect(address: string): Promise<Socket> {
    const socket = connect(this.socket);
    socket.write(address);
    const refused = once(socket, "close").then(() =>
      Promise.reject(new Error(`cannot connect to ${address}`)),
    );
    await Promise.race([once(socket, "data"), refused]);
    return socket;
  }

  /** An HTTP request from the hub, on a connection that is kept alive. */
  fetch(url: string, body?: unknown, signal = AbortSignal.timeout(60_000)) {
    const options = {
      agent: this.agent,
      signal,
      method: body ? "POST" : "GET",
      headers: { "content-type": "application/json" },
    };
    return new Promise<{ status: number; body: string }>((resolve, reject) => {
      request(url, options, (response) =>
        text(response).then((body) => resolve({ status: response.statusCode, body }), reject),
      )
        .on("error", reject)
        .end(body && JSON.stringify(body));
    });
  }

  /** Calls an action of the chain fixture's front, and returns its result. */
  async ask(address: string, action: string, ...args: unknown[]) {
    const { status, body } = await this.fetch(`http://${address}/${action}`, args);
    if (status !== 200 || JSON.parse(body).reason)
      throw new Error(`${action} at ${address}: ${status} ${body}`);
    return JSON.parse(body).result;
  }

  remove() {
    this.agent.destroy();
    for (const member of this.members) this.drop(member);
    rmSync(this.dir, { recursive: true, force: true, maxRetries: 5 });
  }

  private namespace(address: string) {
    const made = new Namespace(`${this.prefix}-${address.split(".")[3]}`, address);
    ip(`netns add ${made.name}`);
    this.members.add(made);
    return made;
  }

  private raise({ name, ip: address }: Namespace, device: string) {
    ip(`-n ${name} address add ${address}/24 dev ${device}`);
    for (const link of ["lo", device]) ip(`-n ${name} link set ${link} up`);
  }
}
