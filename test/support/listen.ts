import { once } from "node:events";
import { onTestFinished } from "vitest";

/** Starts an HTTP or HTTP/2 server on a free port until the current test ends, and returns its URL. */
export async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections?.();
  });
  return `http://127.0.0.1:${server.address().port}`;
}
