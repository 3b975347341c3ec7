// The app under test/fixtures/shop, deployed, and ways to read what it reports.
import { get } from "node:http";
import { text } from "node:stream/consumers";
import { expect } from "vitest";
import { Project } from "./project.js";

export const SHOP_KEY = "key-from-the-environment";

/** `config` is added to the end of the fixture's own. */
export function shopProject(config = "", env = {}) {
  const shop = new Project({}, ["@opentelemetry/api"]).copy("shop");
  shop.write({ "weaver.toml": `${shop.read("weaver.toml")}\n${config}` });
  Object.assign(shop.env, { SHOP_KEY }, env);
  return shop;
}

export async function deployShop(shop: Project) {
  const { code, all } = await shop.weaver("deploy", "--detach");
  expect(code, all).toBe(0);
  return shop.status();
}

/** A request on a connection of its own, so that requests spread over replicas. */
export function request(address: string, path: string, headers = {}) {
  return new Promise<{ status: number; body: string }>((resolve, reject) => {
    get(`http://${address}${path}`, { agent: false, headers }, (response) =>
      text(response).then((body) => resolve({ status: response.statusCode, body }), reject),
    ).on("error", reject);
  });
}

/** The values, in Prometheus text, of the series that have this name and these labels. */
export function valuesOf(exposition: string, name: string, labels = {}) {
  return exposition
    .split("\n")
    .filter((line) => line.startsWith(`${name}{`))
    .filter((line) => Object.entries(labels).every(([key, value]) => line.includes(`${key}="${value}"`)))
    .map((line) => Number(line.split(" ").at(-1)));
}

export function sumOf(...args: Parameters<typeof valuesOf>) {
  return valuesOf(...args).reduce((sum, value) => sum + value, 0);
}

export function traceparent(traceId: string, flags = "01") {
  return `00-${traceId}-00f067aa0ba902b7-${flags}`;
}
