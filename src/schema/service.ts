import type { DescMessage, DescService } from "@bufbuild/protobuf";
import type { Field, ImportedDef, MethodSchema, Schema } from "./model.js";

/** An existing protobuf service as a schema of one component, whose methods take and return its messages. */
export function serviceSchema(descriptor: DescService, name = descriptor.typeName): Schema {
  const types: Record<string, ImportedDef> = {};
  const field = (key: string, message: DescMessage, stream: boolean): Field => {
    types[message.typeName] = { kind: "imported", schema: () => message };
    return { no: 1, key, type: message.typeName, stream: stream || undefined };
  };
  const methods = descriptor.methods.map(
    ({ localName, name: rpc, input, output, proto }): MethodSchema => ({
      name: localName,
      rpc,
      params: [field("request", input, proto.clientStreaming)],
      result: field("result", output, proto.serverStreaming),
      bare: true,
    }),
  );
  return {
    components: [{ name, service: descriptor.typeName, methods, descriptor: () => descriptor }],
    types,
  };
}
