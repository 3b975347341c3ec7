// Context metadata holds any text, and gRPC metadata only printable ASCII. Other values are
// percent-encoded, and their keys listed under ENCODED, so that plain values stay as they are.
import { Metadata as GrpcMetadata } from "@grpc/grpc-js";
import { isMetadataKey } from "../component/metadata.js";
import { type Metadata, NO_METADATA } from "../component/scope.js";

const ENCODED = "weaver-encoded";
const PLAIN = /^([!-~]([ -~]*[!-~])?)?$/;
/** An outside caller's credentials are for the gateway alone. */
const CREDENTIALS = ["authorization", "cookie", "proxy-authorization"];

export function toGrpcMetadata(entries: Iterable<[string, string]>): GrpcMetadata {
  const metadata = new GrpcMetadata();
  const encoded: string[] = [];
  for (const [key, value] of entries) {
    if (key.endsWith("-bin")) metadata.set(key, Buffer.from(value, "base64"));
    else if (PLAIN.test(value)) metadata.set(key, value);
    else {
      metadata.set(key, encodeURIComponent(value));
      encoded.push(key);
    }
  }
  if (encoded.length > 0) metadata.set(ENCODED, encoded.join(","));
  return metadata;
}

/** The context metadata of an outside caller's request. */
export function fromGrpcMetadata(metadata: GrpcMetadata): Metadata {
  const encoded = metadata.get(ENCODED).join(",").split(",");
  const entries = Object.keys(metadata.getMap())
    .filter((key) => isMetadataKey(key) && !CREDENTIALS.includes(key))
    .map((key) => {
      const values = metadata.get(key);
      if (key.endsWith("-bin")) return [key, (values.at(-1) as Buffer).toString("base64")];
      return [key, encoded.includes(key) ? percentDecode(values.join(", ")) : values.join(", ")];
    });
  return entries.length > 0 ? Object.freeze(Object.fromEntries(entries)) : NO_METADATA;
}

function percentDecode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
