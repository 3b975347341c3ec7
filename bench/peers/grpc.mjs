import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const file = fileURLToPath(new URL("../echo/proto/bench/v1/bench.proto", import.meta.url));
const { EchoService } = grpc.loadPackageDefinition(loadSync(file, { defaults: true })).bench.v1;

export function server() {
  const echo = ({ request }, respond) => respond(null, { result: request.value });
  const server = new grpc.Server();
  server.addService(EchoService.service, { small: echo, order: echo, bytes: echo });
  return promisify(server.bindAsync).call(server, "127.0.0.1:0", grpc.ServerCredentials.createInsecure());
}

export function client(address) {
  const stub = new EchoService(address, grpc.credentials.createInsecure());
  const call = (method) => (value) =>
    new Promise((resolve, reject) => {
      stub[method]({ value }, (error, reply) => (error ? reject(error) : resolve(reply.result)));
    });
  return { small: call("small"), order: call("order"), bytes: call("bytes") };
}
