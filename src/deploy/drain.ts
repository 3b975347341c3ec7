// Ends a server's connections without failing a request.
//
// Closing an idle keep-alive connection races with the client's next request. So each response now
// says "Connection: close", which moves a busy client away safely, and only a connection that has
// been silent for a whole grace period is closed from this end.
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2Session } from "node:http2";
import type { Server, Socket } from "node:net";
import { setTimeout } from "node:timers/promises";

const POLL_MS = 20;

/** Node has no public way to ask whether one connection is between requests. */
interface HttpSocket extends Socket {
  /** Null once the connection has been upgraded. */
  parser?: object | null;
  _httpMessage?: ServerResponse | null;
}

export class Drainer {
  private readonly sockets = new Set<HttpSocket>();
  private readonly sessions = new Set<Http2Session>();

  constructor(private readonly server: Server) {
    for (const event of ["connection", "secureConnection"]) {
      server.prependListener(event, (socket: Socket) => track(this.sockets, socket));
    }
    server.prependListener("session", (session: Http2Session) => track(this.sessions, session));
  }

  /** Resolves once all connections have ended, to the number that had to be cut after `limitMs`. */
  async drain(graceMs: number, limitMs: number): Promise<number> {
    // On an HTTP/2 server, a request listener would switch on the compatibility layer.
    if (this.server.listenerCount("request") > 0) {
      this.server.prependListener("request", (_: IncomingMessage, response: ServerResponse) => {
        response.shouldKeepAlive = false;
      });
    }
    // Counts polls and not time: a process that was held up has not yet read what came meanwhile.
    const quiet = new Map<Socket, { bytes: number; polls: number }>();
    const giveUpAt = performance.now() + limitMs;
    while (this.sockets.size > 0 && performance.now() < giveUpAt) {
      for (const session of this.sessions) session.close();
      for (const socket of this.sockets) {
        const response = socket._httpMessage;
        if (response && !response.headersSent) response.shouldKeepAlive = false;
        const bytes = socket.bytesRead + socket.bytesWritten;
        const known = quiet.get(socket);
        if (response || !socket.parser) quiet.delete(socket);
        else if (known?.bytes !== bytes) quiet.set(socket, { bytes, polls: 0 });
        else if (++known.polls * POLL_MS >= graceMs) socket.destroySoon();
      }
      await setTimeout(POLL_MS);
    }
    const cut = this.sockets.size;
    for (const socket of this.sockets) socket.destroy();
    return cut;
  }
}

function track<T extends Socket | Http2Session>(open: Set<T>, item: T): void {
  open.add(item);
  item.once("close", () => open.delete(item));
}
