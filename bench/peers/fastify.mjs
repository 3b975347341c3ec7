// JSON over HTTP/1.1 keep-alive connections, with response schemas. Bytes go as they are.
import fastify from "fastify";
import { Pool } from "undici";

const object = (properties) => ({ type: "object", properties });
const [string, integer] = [{ type: "string" }, { type: "integer" }];
const item = object({
  sku: string,
  title: string,
  quantity: integer,
  price: { type: "number" },
  gift: { type: "boolean" },
});
const order = object({
  id: string,
  customer: object({ name: string, email: string, city: string, zip: integer }),
  items: { type: "array", items: item },
});

export async function server() {
  const app = fastify({ bodyLimit: 2 ** 22 });
  for (const [name, result] of Object.entries({ small: string, order })) {
    app.post(`/${name}`, { schema: { response: { 200: object({ result }) } } }, ({ body }) => ({
      result: body.value,
    }));
  }
  app.addContentTypeParser("application/octet-stream", { parseAs: "buffer" }, (_, body, done) =>
    done(null, body),
  );
  app.post("/bytes", ({ body }) => body);
  await app.listen({ host: "127.0.0.1", port: 0 });
  return app.server.address().port;
}

export function client(address) {
  const pool = new Pool(`http://${address}`);
  const post = (path, type, body) =>
    pool.request({ method: "POST", path, headers: { "content-type": type }, body });
  const call = (path) => async (value) => {
    const { body } = await post(path, "application/json", JSON.stringify({ value }));
    return (await body.json()).result;
  };
  const bytes = async (value) => (await post("/bytes", "application/octet-stream", value)).body.bytes();
  return { small: call("/small"), order: call("/order"), bytes };
}
