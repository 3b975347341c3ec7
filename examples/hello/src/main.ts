import { component } from "weaver-ts";
import { Reverser } from "./reverser.js";

export const Web = component({
  name: "hello.Web",
  refs: { reverser: Reverser },
  listeners: ["hello"],
  create({ refs, listeners, log }) {
    listeners.hello.serve(async (request, response) => {
      const name = new URLSearchParams(request.url?.split("?")[1]).get("name") ?? "World";
      const reversed = await refs.reverser.reverse(name);
      response.setHeader("content-type", "text/plain; charset=utf-8");
      response.end(`Hello, ${reversed}!\n`);
    });
    log.info(`try http://${listeners.hello.address}/hello?name=Weaver`);
  },
});
