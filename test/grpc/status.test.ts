import { expect, test } from "vitest";
import { codeOf, fromStatus } from "#src/grpc/status.js";
import { ErrorCodec } from "#src/runtime/error-codec.js";

test.each(["UNIMPLEMENTED", "UNAUTHENTICATED"])(
  "%s from a deployment proves that a call never ran, unless it has details that cannot be read",
  (status) => {
    const read = (trailers) =>
      fromStatus({ code: codeOf(status), message: "no", trailers }, new ErrorCodec([]), { path: "/a.A/Get" });
    expect(read({})).toMatchObject({ mayHaveRun: false });
    expect(read({ "grpc-status-details-bin": "//8" })).toMatchObject({ mayHaveRun: true });
  },
);
