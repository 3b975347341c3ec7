import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { messageOf, UserError } from "../component/user-error.js";
import type { Config } from "../config/config.js";
import { GRPC_LISTENER } from "../config/system-components.js";
import { type Address, FREE_PORT, formatAddress } from "../config/units.js";

/** The name of the Prometheus endpoint in error messages. */
export const METRICS_LISTENER = "telemetry.metrics_address";
/** The name of the debugger's port in error messages. */
export const INSPECTOR_LISTENER = "The debugger (--inspect)";
/** The caller name that metrics show for calls from `weaver call` and the dashboard. */
export const CLI_CALLER = "weaver-call";

export const BACKLOG = 4096;
const REMEDIES: Record<string, string> = {
  EADDRINUSE:
    'the port is in use. Stop the program that has it ("weaver status" lists your apps), or choose another port.',
  EACCES: "this user may not open that port. Choose one above 1023.",
  EADDRNOTAVAIL: 'that is not an address of this machine. Use "localhost:PORT", or ":PORT" for all of them.',
  ENOTFOUND: 'there is no such host. Use "localhost:PORT", or ":PORT" for all addresses of this machine.',
};
REMEDIES.EAI_AGAIN = REMEDIES.ENOTFOUND as string;

export function addressOf(config: Config, listener: string): Address {
  return (listener === GRPC_LISTENER ? config.grpc?.address : config.listeners.get(listener)) ?? FREE_PORT;
}

/** Listens on an address. `accept` gets paused sockets, from which nothing has been read. */
export async function bind(
  listener: string,
  { host, port, origin }: Address,
  accept: (socket: Socket) => void,
  server: Server = createServer({ pauseOnConnect: true }),
): Promise<{ server: Server; address: string }> {
  server.on("connection", accept);
  try {
    // "localhost" may resolve to ::1 first, but most clients connect to 127.0.0.1.
    server.listen({ host: host === "localhost" ? "127.0.0.1" : host || undefined, port, backlog: BACKLOG });
    await once(server, "listening");
  } catch (error) {
    const what = [GRPC_LISTENER, METRICS_LISTENER, INSPECTOR_LISTENER].includes(listener)
      ? listener
      : `the listener "${listener}"`;
    const remedy = REMEDIES[(error as NodeJS.ErrnoException).code ?? ""] ?? messageOf(error);
    const problem = `${what} cannot listen on ${formatAddress(host, port)}: ${remedy}`;
    throw new UserError(origin ? `${origin.location}: ${problem}` : problem);
  }
  // Ignore a failure to accept one connection, caused by a lack of file descriptors. Later connections
  // can still be accepted.
  server.on("error", () => {});
  const bound = server.address() as AddressInfo;
  return { server, address: formatAddress(host ? bound.address : "0.0.0.0", bound.port) };
}
