// A client and a server that know nothing of weaver-ts: plain grpc-js.
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { Client, credentials, makeGenericClientConstructor, Server, ServerCredentials } from "@grpc/grpc-js";
import { onTestFinished } from "vitest";

export const asIs = (bytes) => bytes;

function definitionOf(service) {
  const write = (schema) => (value) => Buffer.from(toBinary(schema, create(schema, value)));
  const read = (schema) => (bytes) => fromBinary(schema, bytes);
  const entries = service.methods.map(({ localName, name, input, output, proto }) => [
    localName,
    {
      path: `/${service.typeName}/${name}`,
      requestStream: proto.clientStreaming,
      responseStream: proto.serverStreaming,
      requestSerialize: write(input),
      requestDeserialize: read(input),
      responseSerialize: write(output),
      responseDeserialize: read(output),
    },
  ]);
  return Object.fromEntries(entries);
}

/** A client of a protobuf-es service or, without one, of raw bytes. */
export function foreignClient(
  address,
  service = undefined,
  options = {},
  security = credentials.createInsecure(),
) {
  const Stub = service ? makeGenericClientConstructor(definitionOf(service), service.name) : Client;
  const client = new Stub(address, security, { "grpc.enable_http_proxy": 0, ...options });
  onTestFinished(() => client.close());
  return client;
}

export async function foreignServer(service, handlers, security = ServerCredentials.createInsecure()) {
  const server = new Server();
  server.addService(definitionOf(service), handlers);
  onTestFinished(() => server.forceShutdown());
  const port = await new Promise((resolve, reject) => {
    server.bindAsync("127.0.0.1:0", security, (error, port) => (error ? reject(error) : resolve(port)));
  });
  return { server, address: `127.0.0.1:${port}` };
}

/** Starts a call, and resolves to all that comes of it. `begin` gets the callback of a unary response. */
export function outcomeOf(begin) {
  return new Promise((resolve) => {
    const outcome = { messages: [] };
    const call = begin((_, message) => message && outcome.messages.push(message));
    call.on("data", (message) => outcome.messages.push(message));
    call.on("metadata", (headers) => Object.assign(outcome, { headers }));
    call.on("error", () => {});
    call.on("status", ({ code, details, metadata }) => {
      const finish = () => resolve({ ...outcome, code, details, trailers: metadata });
      if (code === 0 && call.readable) call.on("end", finish);
      else finish();
    });
  });
}

export function rawCall(client, path, request, ...rest) {
  return outcomeOf((done) => client.makeUnaryRequest(path, asIs, asIs, request, ...rest, done));
}
