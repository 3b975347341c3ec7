// Existing protobuf services: the types of their methods, and refs to those that run elsewhere.
import type { DescMessage, DescService, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import type { Component, Declaration } from "./component.js";
import { UserError } from "./user-error.js";

type Signature<Kind, Request, Response> = Kind extends "unary"
  ? (request: Request) => Promise<Response>
  : Kind extends "server_streaming"
    ? (request: Request) => AsyncIterable<Response>
    : Kind extends "client_streaming"
      ? (requests: AsyncIterable<Request>) => Promise<Response>
      : (requests: AsyncIterable<Request>) => AsyncIterable<Response>;

type Rpc = { methodKind: string; input: DescMessage; output: DescMessage };

/** A service's methods as callers see them. A request may be a plain object. */
export type ServiceClient<S extends DescService> = {
  [K in keyof S["method"]]: S["method"][K] extends infer M extends Rpc
    ? Signature<M["methodKind"], MessageInitShape<M["input"]>, MessageShape<M["output"]>>
    : never;
};

/** What implements a service. A response may be a plain object, and a missing method is UNIMPLEMENTED. */
export type ServiceImplementation<S extends DescService> = {
  [K in keyof S["method"]]?: S["method"][K] extends infer M extends Rpc
    ? Signature<M["methodKind"], MessageShape<M["input"]>, MessageInitShape<M["output"]>>
    : never;
};

/** A gRPC service that runs outside the deployment. Made by {@link external}. */
export interface External<S extends DescService = DescService> extends Component<ServiceClient<S>> {
  /** For the framework's use. */
  readonly "~external": true;
}

export function checkService(where: string, service: DescService): void {
  if (service?.kind === "service") return;
  throw new UserError(
    `${where}: this is not a service descriptor. Pass the service that protoc-gen-es 2 exports from a *_pb file.`,
  );
}

/**
 * A ref to a gRPC service that runs elsewhere, in any language. Its address is in the config, under
 * `[external."mail.v1.MailService"]`.
 *
 * ```ts
 * export const Mail = external(MailService);
 * export const Orders = component({ name: "shop.Orders", refs: { mail: Mail }, create });
 * ```
 */
export function external<S extends DescService>(service: S): External<S> {
  checkService("external()", service);
  const ref: Declaration & External<never> = {
    name: service.typeName,
    service,
    "~external": true,
    create() {
      throw new UserError(`${service.typeName} is external, so it can run here only as a fake.`);
    },
  };
  return ref as External<S>;
}

export function isExternal(ref: Component | undefined): ref is Declaration & { service: DescService } {
  return ref !== undefined && "~external" in Object(ref);
}
