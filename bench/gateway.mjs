// An ordinary gRPC client calling the [grpc] address under `weaver run`, and a bare server.
import { contest, ours, peer, stopAll } from "./support/contest.mjs";

export default async function gateway() {
  const app = await ours("", { command: "run" });
  const field = [
    await peer("weaver run", "grpc", { server: { ...app, address: app.status.grpc } }),
    await peer("bare @grpc/grpc-js server", "grpc"),
  ];
  await contest("foreign caller, 64 in flight", field, { message: "small", inFlight: 64 });
  await contest("foreign caller, 1 in flight", field, { message: "small", inFlight: 1 });
  await stopAll(field);
}
