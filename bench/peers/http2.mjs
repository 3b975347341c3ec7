// Not a peer, but the limit of our transport: one node:http2 stream that sends each message back,
// with no codec, batching, deadline, context or metrics.
import { once } from "node:events";
import http2 from "node:http2";
import { MessageReader, writeMessage } from "#src/grpc/framing.js";

function read(stream, message) {
  const reader = new MessageReader(Infinity, { message });
  stream.on("data", (chunk) => reader.push(chunk));
}

export async function server() {
  const server = http2.createServer().on("stream", (stream) => {
    stream.respond();
    read(stream, (bytes) => writeMessage(stream, [bytes]));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

export function client(address) {
  const stream = http2.connect(`http://${address}`).request({ ":method": "POST" });
  const waiting = [];
  read(stream, (bytes) => waiting.shift()(String(bytes)));
  const small = (text) =>
    new Promise((resolve) => {
      waiting.push(resolve);
      writeMessage(stream, [Buffer.from(text)]);
    });
  return { small };
}
