/** Where a request keeps its label. */
export const LABEL = Symbol("weaver.label");

/**
 * Gives one route a name of its own in the HTTP metrics and in traces. Without this, a request is
 * labelled with its listener's name. It takes the handlers of Node, Express and Fastify.
 *
 * ```ts
 * app.get("/cart/:id", instrumentHandler("cart", showCart));
 * ```
 */
export function instrumentHandler<Args extends [request: object, ...rest: unknown[]], Result>(
  label: string,
  handler: (...args: Args) => Result,
): (...args: Args) => Result {
  if (typeof label !== "string" || label === "" || typeof handler !== "function") {
    throw new TypeError(
      'instrumentHandler takes a label and a handler: instrumentHandler("cart", showCart).',
    );
  }
  return function (this: unknown, ...args) {
    // Fastify wraps Node's request.
    const request = args[0] as { raw?: object };
    Object.assign(request.raw ?? request, { [LABEL]: label });
    return handler.apply(this, args);
  };
}
