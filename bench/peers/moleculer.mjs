// Moleculer's TCP transporter, with its defaults but for discovery: the client is told the address.
import { ServiceBroker } from "moleculer";

async function startBroker(options, serves) {
  const broker = new ServiceBroker({ logger: false, ...options });
  if (serves) broker.createService({ name: "echo", actions: { echo: ({ params }) => params.value } });
  // It would reach its peer at the machine's outside address. The others use loopback.
  if (broker.transit) broker.transit.tx.getNodeAddress = () => "127.0.0.1";
  await broker.start();
  return broker;
}

async function calls(broker) {
  await broker.waitForServices("echo", 30_000, 100);
  const call = (value) => broker.call("echo.echo", { value });
  return { small: call, order: call, bytes: call };
}

export function withSerializer(serializer) {
  const tcp = (nodeID, urls) => {
    const options = { udpDiscovery: false, gossipPeriod: 1, maxPacketSize: 2 ** 22, urls };
    return { nodeID, serializer, transporter: { type: "TCP", options } };
  };
  return {
    server: async () => (await startBroker(tcp("server"), true)).transit.tx.opts.port,
    client: async (address) => calls(await startBroker(tcp("client", [`${address}/server`]), false)),
  };
}

export const { server, client } = withSerializer("JSON");
export const local = async () => calls(await startBroker({}, true));
