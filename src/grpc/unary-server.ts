// The callee's end of `multiplex = false`.
import { Metadata, status } from "@grpc/grpc-js";
import { type Endpoint, isLast, type Request, type ToCallee, type ToCaller } from "../runtime/transport.js";
import { BATCH_HEADER, batchCodec, CALL_HEADER, type Envelope, readBatch } from "./batch.js";
import { readSingle, type ServerCall } from "./server.js";
import { abortReason, failureStatus } from "./status.js";

const ignore = (): void => {};

export class UnaryService {
  private readonly calls = new Map<number, (frame: ToCallee) => void>();

  serve(call: ServerCall, endpoint: Endpoint): void {
    let id: number;
    let request: Request;
    let deadline: number;
    let send: ((frame: ToCallee) => void) | undefined;
    const replies: Envelope[] = [];
    const reply = (frame: ToCaller): void => {
      if (frame.kind === "result" && replies.length === 0)
        return void respond(call, frame.payload, status.OK);
      replies.push([id, frame]);
      if (!isLast(frame)) return;
      // An error can be far too large for trailers, so it travels as the message.
      const headers = new Metadata();
      headers.set(BATCH_HEADER, "1");
      call.sendMetadata(headers);
      const code = frame.kind === "error" ? status.UNKNOWN : status.OK;
      respond(call, batchCodec.encode(replies), frame.kind === "failure" ? failureStatus(frame).code : code);
    };
    readSingle(call, {
      headers(metadata) {
        const [envelope] = readBatch(metadata.get(CALL_HEADER)[0] as Buffer) ?? [];
        if (envelope?.[1].kind !== "call") {
          call.sendStatus({
            code: status.UNIMPLEMENTED,
            details: "this address serves only its own deployment",
          });
          return false;
        }
        [id, request] = envelope as [number, Request];
        deadline = request.timeoutMs ? Date.now() + request.timeoutMs : Infinity;
        return true;
      },
      request: (payload) => {
        send = endpoint.open({ ...request, payload }, reply);
        this.calls.set(id, send);
      },
      closed: () => {
        if (this.calls.get(id) === send) this.calls.delete(id);
        send?.({ kind: "cancel", reason: abortReason(deadline) });
      },
    });
  }

  extend(call: ServerCall): void {
    readSingle(call, {
      headers: () => true,
      request: (message) => {
        for (const [id, frame] of readBatch(message) ?? [])
          if (frame.kind === "extend") this.calls.get(id)?.(frame);
        respond(call, Buffer.alloc(0), status.OK);
      },
      closed: ignore,
    });
  }
}

function respond(call: ServerCall, message: Buffer, code: status): void {
  call.sendMessage(message, ignore);
  call.sendStatus({ code, details: "" });
}
