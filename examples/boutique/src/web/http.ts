// From Node's requests to the shop's routes, and back: cookies, forms and errors.
import { randomUUID } from "node:crypto";
import type { IncomingMessage, OutgoingHttpHeaders, RequestListener } from "node:http";
import { type CreateContext, RemoteCallError, StatusError, type StatusName } from "weaver-ts";
import { CURRENCY_CODES, type CurrencyCode } from "../money.js";
import type { Html } from "./html.js";
import { errorPage } from "./pages.js";

export interface Visit {
  user: string;
  currency: CurrencyCode;
  /** The path's second segment: "mug" in /product/mug. */
  id: string;
  /** The query of a GET, or the form of a POST. */
  fields: URLSearchParams;
}

export interface Reply {
  status: number;
  headers: OutgoingHttpHeaders;
  body?: string;
}

/** Handlers by method and first path segment, such as "GET /product". */
export type Routes = Record<string, (visit: Visit) => Promise<Reply>>;

const MAX_FORM_BYTES = 16_384;
const HTTP_STATUS: Partial<Record<StatusName, number>> = {
  INVALID_ARGUMENT: 400,
  NOT_FOUND: 404,
  FAILED_PRECONDITION: 409,
  ABORTED: 409,
};

export function page({ text }: Html, status = 200): Reply {
  return { status, headers: { "content-type": "text/html; charset=utf-8" }, body: text };
}

export function redirect(location: string, headers: OutgoingHttpHeaders = {}): Reply {
  return { status: 303, headers: { ...headers, location } };
}

export function cookie(name: string, value: string): string {
  return `${name}=${value}; Path=/; Max-Age=172800; HttpOnly; SameSite=Lax`;
}

export function currencyNamed(name: string | null | undefined): CurrencyCode {
  return CURRENCY_CODES.find((code) => code === name) ?? "USD";
}

export function handler(routes: Routes, log: CreateContext["log"]): RequestListener {
  function failure(error: unknown): Reply {
    const status = error instanceof StatusError && HTTP_STATUS[error.status];
    if (status) return page(errorPage(error.message), status);
    log.error(error);
    return page(
      errorPage("Something went wrong. Reload to try again."),
      error instanceof RemoteCallError ? 503 : 500,
    );
  }

  return async (request, response) => {
    let user = /(?:^|; )user=([\w-]{1,64})/.exec(request.headers.cookie ?? "")?.[1];
    if (!user) {
      user = randomUUID();
      response.setHeader("set-cookie", cookie("user", user));
    }
    const { status, headers, body = "" } = await dispatch(routes, request, user).catch(failure);
    response.writeHead(status, { ...headers, "content-length": Buffer.byteLength(body) }).end(body);
  };
}

async function dispatch(routes: Routes, request: IncomingMessage, user: string): Promise<Reply> {
  const [, first, id = "", query] = /^(\/[\w.]*)(?:\/([\w.-]+))?(?:\?(.*))?$/.exec(request.url ?? "") ?? [];
  const route = routes[`${request.method === "HEAD" ? "GET" : request.method} ${first}`];
  if (!route) throw new StatusError("NOT_FOUND", "There is no such page.");
  const currency = currencyNamed(/(?:^|; )currency=(\w+)/.exec(request.headers.cookie ?? "")?.[1]);
  const fields = new URLSearchParams(request.method === "POST" ? await readForm(request) : query);
  return route({ user, currency, id, fields });
}

async function readForm(request: IncomingMessage): Promise<string> {
  let form = "";
  for await (const chunk of request.setEncoding("utf8")) {
    if (form.length <= MAX_FORM_BYTES) form += chunk;
  }
  if (form.length > MAX_FORM_BYTES) throw new StatusError("INVALID_ARGUMENT", "That form is too large.");
  return form;
}
