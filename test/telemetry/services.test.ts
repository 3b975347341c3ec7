// An app that implements an existing protobuf service and calls an external one.
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { command, findDeployments } from "#src/control/control-client.js";
import { filesOf } from "../support/example.js";
import { CONFIG, project } from "../support/project.js";

const MAIN = `
import { context, propagation } from "@opentelemetry/api";
import { component, external } from "weaver-ts";
import { SentimentService } from "./sentiment_pb.js";
export const Relay = component({
  name: "relay.Relay",
  service: SentimentService,
  refs: { upstream: external(SentimentService) },
  create: ({ refs }) => ({
    score(request) {
      const baggage = propagation.createBaggage({ tenant: { value: "a b" } });
      return context.with(propagation.setBaggage(context.active(), baggage), () => refs.upstream.score(request));
    },
  }),
});`;

test("an external service is in the call graph and gets the trace and baggage, and a protobuf service takes protobuf JSON", async () => {
  const server = new Server();
  const seen = [];
  const baggage = [];
  const asIs = (bytes) => bytes;
  const score = ({ metadata }, respond) => {
    seen.push(...metadata.get("traceparent"));
    baggage.push(...metadata.get("baggage"));
    respond(null, Buffer.alloc(0));
  };
  server.register("/sentiment.v1.SentimentService/Score", score, asIs, asIs, "unary");
  const port = await new Promise((resolve) =>
    server.bindAsync("127.0.0.1:0", ServerCredentials.createInsecure(), (_, bound) => resolve(bound)),
  );
  onTestFinished(() => server.forceShutdown());
  const app = project(
    {
      "weaver.toml": `${CONFIG}[external."sentiment.v1.SentimentService"]\naddress = "127.0.0.1:${port}"`,
      "src/main.ts": MAIN,
      "src/sentiment_pb.ts": filesOf("examples/polyglot/src/gen/sentiment/v1")["sentiment_pb.ts"],
    },
    ["@bufbuild/protobuf", "@opentelemetry/api"],
  );
  await app.foreground("run");
  const [{ holder }] = await findDeployments(app.env.WEAVER_HOME);

  const forms = await command(holder, "methods", null);
  expect(forms).toMatchObject([{ method: "relay.Relay.score", example: [{ text: "" }] }]);
  const call = { method: "relay.Relay.score", args: [{ text: "good" }], timeoutMs: 20_000, maxItems: 1 };
  const { result, traceId } = await command(holder, "call", call);
  expect(result).toMatchObject({ score: 0 });
  expect(seen).toEqual([expect.stringMatching(`^00-${traceId}-\\w{16}-01$`)]);
  expect(baggage).toEqual(["tenant=a%20b"]);
  expect((await app.weaver("callgraph", "--app", "app", "--format", "dot")).stdout).toBe(`digraph {
  rankdir=LR;
  n0 [label="relay.Relay", shape=box];
  n1 [label="sentiment.v1.SentimentService", shape=oval];
  n0 -> n1;
}
`);
});
