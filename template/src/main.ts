import { component } from "weaver-ts";
import { SoldOut, Tickets } from "./tickets.js";

/** The HTTP API. `serve` takes any Node request handler, such as an Express app. */
export const Web = component({
  name: "app.Web",
  refs: { tickets: Tickets },
  listeners: ["web"],
  create({ refs, listeners, log }) {
    const usage = `curl -X POST "http://${listeners.web.address}/book?guest=Ada"`;
    listeners.web.serve(async (request, response) => {
      const reply = (status: number, text: string) =>
        response.writeHead(status, { "content-type": "text/plain; charset=utf-8" }).end(`${text}\n`);
      const [path, query] = (request.url ?? "").split("?");
      const guest = new URLSearchParams(query).get("guest");
      if (request.method !== "POST" || path !== "/book" || !guest) {
        return reply(path === "/" ? 200 : 400, `Book a seat with: ${usage}`);
      }
      try {
        return reply(200, `${guest} has seat ${await refs.tickets.book(guest)}.`);
      } catch (error) {
        if (error instanceof SoldOut) return reply(409, "Sold out.");
        throw error;
      }
    });
    log.info(`try: ${usage}`);
  },
});
