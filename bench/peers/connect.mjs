// The Connect protocol over HTTP/2, with binary messages. Generated code would hold this same descriptor.
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http2";
import path from "node:path";
import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { createClient } from "@connectrpc/connect";
import { connectNodeAdapter, createConnectTransport } from "@connectrpc/connect-node";
import { REPO } from "../support/processes.mjs";

const image = execFileSync(path.join(REPO, "node_modules/.bin/buf"), [
  "build",
  path.join(REPO, "bench/echo"),
  "-o",
  "-",
]);
const service = createFileRegistry(fromBinary(FileDescriptorSetSchema, image)).getService(
  "bench.v1.EchoService",
);

/** Sixteen messages of 1 MiB are more than the 10 MB that Node allows a session by default. */
const HTTP2 = { maxSessionMemory: 256 };

export async function server() {
  const echo = ({ value }) => ({ result: value });
  const routes = (router) => router.service(service, { small: echo, order: echo, bytes: echo });
  // Compressing costs more than it saves on loopback, and no other contender does it.
  const server = createServer(HTTP2, connectNodeAdapter({ routes, acceptCompression: [] })).listen(
    0,
    "127.0.0.1",
  );
  await once(server, "listening");
  return server.address().port;
}

export function client(address) {
  const transport = createConnectTransport({
    baseUrl: `http://${address}`,
    httpVersion: "2",
    nodeOptions: HTTP2,
    acceptCompression: [],
  });
  const stub = createClient(service, transport);
  const call = (method) => async (value) => (await stub[method]({ value })).result;
  return { small: call("small"), order: call("order"), bytes: call("bytes") };
}
