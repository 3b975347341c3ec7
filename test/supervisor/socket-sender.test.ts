import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { entryScript } from "#src/component/entry-scripts.js";
import { ReplicaProcess } from "#src/supervisor/replica-process.js";
import { SocketSender } from "#src/supervisor/socket-sender.js";

test.runIf(process.platform === "linux")(
  "sockets are sent to a replica without waiting for its acknowledgements",
  async () => {
    const plan = { node: process.execPath, replicaMain: entryScript("replica"), root: "/" };
    const replica = new ReplicaProcess("a.Web/0", plan, {}, { log() {}, ready() {} });
    onTestFinished(() => replica.kill());
    const socketSender = new SocketSender(replica, { notifyIdle() {}, log() {} });
    const server = createServer({ pauseOnConnect: true }).listen(0, "127.0.0.1");
    await once(server, "listening");
    const clients = Array.from({ length: 8 }, () => connect(server.address().port, "127.0.0.1"));
    const sockets = [];
    server.on("connection", (socket) => sockets.push(socket));
    onTestFinished(() => {
      for (const socket of [...clients, ...sockets]) socket.destroy();
      server.close();
    });
    await expect.poll(() => sockets.length).toBe(8);
    await replica.call("ping");

    // This process reads no acknowledgement until the loop ends. Node fails to send a socket that is
    // closed, so the later ones arrive only if they were sent at once.
    const sent = sockets.map((socket) => {
      const accepted = socketSender.send("web", socket);
      socket.destroy();
      return accepted;
    });
    expect(socketSender.canSend(8)).toBe(false);
    expect(await Promise.all(sent)).toEqual(Array(8).fill(true));
    expect(socketSender.canSend(8)).toBe(true);

    // The replica holds the only descriptors, so each client's connection ends with the replica.
    for (const client of clients) client.resume();
    await replica.call("ping");
    await replica.call("ping");
    expect(clients.filter((client) => client.readableEnded)).toEqual([]);
    replica.kill();
    await Promise.all(clients.map((client) => once(client, "end")));
  },
);
