// Running the tools that tests need besides weaver.
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import path from "node:path";
import { launch, REPO } from "./project.js";

export const BUF = path.join(REPO, "node_modules/.bin/buf");

/** Runs a program to its end and returns its stdout. Any exit code but 0 throws, with all it printed. */
export async function succeed(command: string, args: string[], options = {}) {
  const { code, stdout, all } = await launch(command, args, options).done;
  if (code !== 0) throw new Error(`${[command, ...args].join(" ")} exited with ${code}:\n${all}`);
  return stdout;
}

/** The .proto files under a folder, relative to it. */
export function protoFiles(dir: string) {
  return readdirSync(dir, { recursive: true, encoding: "utf8" }).filter((name) => name.endsWith(".proto"));
}

/** A loopback port that was free a moment ago, for a program that cannot be told to pick its own. */
export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await once(server.close(), "close");
  return port;
}
