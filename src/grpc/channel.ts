import { type ChannelOptions, Client, credentials } from "@grpc/grpc-js";

/** Messages are encoded above the transport, so grpc-js passes bytes through. */
export const asIs = (bytes: Buffer): Buffer => bytes;

/** How long a connection may take to open before its calls go elsewhere. */
export const CONNECT_TIMEOUT_MS = 3000;

/** Options for both ends of a connection whose messages are at most `maxBytes` long. */
export function sizeOptions(maxBytes: number): ChannelOptions {
  return {
    "grpc.max_receive_message_length": maxBytes,
    "grpc.max_send_message_length": -1,
    // HTTP/2's default of 64 KiB makes a large message take many round trips.
    "grpc-node.flow_control_window": 4 * 2 ** 20,
    "grpc.enable_channelz": 0,
  };
}

/**
 * A grpc-js client for one address. After a failure to connect it is thrown away, because its own
 * reconnect backoff grows to two minutes, and the balancer already decides when to try again.
 */
export class Channel {
  private current: Client | undefined;

  constructor(
    readonly address: string,
    private readonly maxBytes: number,
  ) {}

  get client(): Client {
    this.current ??= new Client(this.address, credentials.createInsecure(), {
      ...sizeOptions(this.maxBytes),
      // Retries belong to the call path, which knows what may have run.
      "grpc.enable_retries": 0,
      "grpc.use_local_subchannel_pool": 1,
      "grpc.enable_http_proxy": 0,
      "grpc.service_config_disable_resolution": 1,
    });
    return this.current;
  }

  /** Closes `client`, if it is still the current one. Its calls in progress go on. */
  discard(client = this.current): void {
    if (client !== this.current) return;
    this.current = undefined;
    client?.close();
  }
}
