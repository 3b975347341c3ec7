// The private members of grpc-js and Node that are used. Without one, an app must refuse to start.
import { expect, test } from "vitest";
import { useChain } from "./support/chain.js";

const chain = useChain();

/** Deploys with a script that runs first in each replica. */
async function deployWith(script: string) {
  chain.write({ "preload.cjs": script });
  const env = [`NODE_OPTIONS=--require ${chain.path("preload.cjs")}`];
  const placement = 'colocate = [["weaver-gateway", "chain.Front", "chain.Middle", "chain.Back"]]';
  chain.configure(`${placement}\nreplicas = { weaver-gateway = 1 }`, { env, grpc: true });
  const { code, stderr } = await chain.weaver("deploy", "--detach");
  return [code, stderr];
}

test.each([
  ["stream", "server-interceptors.js"],
  ["decompressMessage", "server-interceptors.js"],
  ["createHttp2Server", "server.js"],
])("a grpc-js that has renamed %s is refused", async (member, source) => {
  const script = `const { prototype } = require("node:module");
    const compile = prototype._compile;
    prototype._compile = function (code, file, ...rest) {
      const renamed = code.replace(/(this\\.|async |^ +(?=create))${member}\\b/gm, "$1renamed");
      return compile.call(this, file.endsWith("grpc-js/build/src/${source}") ? renamed : code, file, ...rest);
    };`;
  expect(await deployWith(script)).toEqual([
    1,
    expect.stringMatching(
      new RegExp(`with @grpc/grpc-js [\\d.]+: its server calls lack ${member}, .* Install @grpc/grpc-js ~1`),
    ),
  ]);
});

test("a Node whose sockets' handles have no readStart is refused", async () => {
  const script = `const { prototype } = require("node:net").Socket;
    const { connect } = prototype;
    prototype.connect = function (...args) {
      connect.apply(this, args)._handle.readStart = undefined;
      return this;
    };`;
  expect(await deployWith(script)).toEqual([
    1,
    expect.stringMatching(/Node [\d.]+ lacks .* socket\._handle\.readStart, .* in the range >=20\.19 </),
  ]);
});

test("a Node whose HTTP sockets have no parser is refused", async () => {
  const script = `const { prototype } = require("node:http").Server;
    const { emit } = prototype;
    prototype.emit = function (event, socket, ...rest) {
      const result = emit.call(this, event, socket, ...rest);
      if (event === "connection") socket.parser = null;
      return result;
    };`;
  expect(await deployWith(script)).toEqual([
    1,
    expect.stringMatching(/Node [\d.]+ lacks .* socket\.parser, /),
  ]);
});

test.each([
  ["internalMessage", 'process.removeAllListeners("internalMessage");'],
  ["stopListeningIfSignal", 'process.removeAllListeners("removeListener");'],
])("a Node with no %s is refused", async (member, script) => {
  expect(await deployWith(script)).toEqual([1, expect.stringMatching(`has changed the private .*${member}`)]);
});
