// Placement does not change meaning: one contract, on every way that a call can take.
import { describe } from "vitest";
import { PATHS } from "./cluster.js";
import { contextContract } from "./contract-context.js";
import { errorsContract } from "./contract-errors.js";
import { streamsContract } from "./contract-streams.js";

describe.each(Object.keys(PATHS))("%s", (name) => {
  // A caller at the public address is outside the deployment, and gRPC is all that joins the two.
  const path = { open: PATHS[name], outside: name === "plain gRPC" };
  describe("errors", () => errorsContract(path));
  describe("streams", () => streamsContract(path));
  describe("context", () => contextContract(path));
});
