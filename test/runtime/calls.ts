// Utilities for tests that make calls.
import { defineApp } from "weaver-ts/gen/v1";

export function deferred() {
  const result = {};
  result.promise = new Promise((resolve, reject) => Object.assign(result, { resolve, reject }));
  return result;
}

/** Blocks the event loop, and leaves the processor to other tests. */
export function block(ms) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

export const never = () => new Promise(() => {});

/** What a promise rejects with. */
export function rejection(promise) {
  return promise.then(
    (value) => Promise.reject(new Error(`expected a rejection, and got ${JSON.stringify(value)}`)),
    (error) => error,
  );
}

/** Reads a stream to its end or its error. */
export async function readAll(stream) {
  const items = [];
  try {
    for await (const item of stream) items.push(item);
    return { items };
  } catch (error) {
    return { items, error };
  }
}

/** An app of components whose methods take nothing and return a string, made without the generator. */
export function appOf(components, methods = {}) {
  return defineApp({
    root: ".",
    entry: "./main.ts",
    types: { NoFields: { kind: "object", fields: [] } },
    components: components.map((declaration) => ({
      name: declaration.name,
      declaration: () => declaration,
      service: `${declaration.name}Service`,
      errors: Array.from(declaration.errors ?? [], () => "NoFields"),
      methods: (methods[declaration.name] ?? []).map((name) => ({
        name,
        rpc: name,
        params: [],
        result: { no: 1, key: "result", type: "string" },
      })),
    })),
  });
}
