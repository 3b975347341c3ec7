import { expect, test } from "vitest";
import { component, start } from "weaver-ts";
import { ZodError, ZodRealError, z } from "zod";
import { Program } from "#src/runtime/program.js";
import { appOf } from "./calls.js";

const listing = (errors) => appOf([component({ name: "app.A", errors, create() {} })]);

/** What a caller in another process gets. */
function sent(thrown, ...listed) {
  const { errors } = Program.of(listing(listed));
  return errors.decode(errors.encode(thrown), "app.A.get");
}

test("a field that is not enumerable arrives, and stays out of JSON", () => {
  class Denied extends Error {}
  const error = sent(Object.defineProperty(new Denied("no"), "scopes", { value: ["read"] }), Denied);
  expect([error instanceof Denied, error.scopes, JSON.stringify(error)]).toEqual([true, ["read"], "{}"]);
});

test("a getter over private state arrives as its value, and any other getter stays live", () => {
  const states = new WeakMap();
  class Limited extends Error {
    #waitMs = 1500;
    tries = 1;
    constructor() {
      super("slow down");
      states.set(this, "eu");
    }
    get name() {
      return `Limited${this.#waitMs}`;
    }
    get waitMs() {
      return this.#waitMs;
    }
    get region() {
      return states.get(this);
    }
    get nextTry() {
      return this.tries + 1;
    }
  }
  const error = sent(new Limited(), Limited);
  error.tries = 5;
  expect([error.name, error.waitMs, error.region, error.nextTry]).toEqual(["Limited1500", 1500, "eu", 6]);
});

test("a class that tests for a registered symbol or a field keeps instanceof and its methods", () => {
  const mark = Symbol.for("test.Marked");
  class Marked extends Error {
    [mark] = true;
    static [Symbol.hasInstance] = (value) => value[mark] === true;
  }
  class Tagged extends Error {
    static [Symbol.hasInstance] = (value) => value.tag === "tagged";
    shout() {
      return this.message.toUpperCase();
    }
  }
  expect(sent(new Marked(), Tagged, Marked) instanceof Marked).toBe(true);
  // As a second installed copy of the class's package would throw it.
  expect(sent(Object.assign(new Error("hey"), { tag: "tagged" }), Marked, Tagged).shout()).toBe("HEY");
  const typeError = sent(Object.assign(new TypeError("hey"), { tag: "tagged" }), Tagged);
  expect([typeError instanceof Tagged, typeError instanceof TypeError]).toEqual([true, true]);
});

test("classes that one function makes, and that share a message, stay apart", () => {
  const [First, Second] = [1, 2].map(() => class Made extends Error {});
  expect(sent(new Second(), First, Second).constructor).toBe(Second);
});

test("a class that does not extend Error, and one that extends DOMException, keep instanceof", () => {
  class Loose {
    name = "Loose";
    message = "not an Error";
    id = 7;
  }
  class Late extends DOMException {}
  expect(sent(new Loose(), Loose)).toMatchObject({ constructor: Loose, message: "not an Error", id: 7 });
  const late = sent(new Late("late", "TimeoutError"), Late);
  expect([late instanceof Late, late.name, late.code]).toEqual([true, "TimeoutError", 23]);
});

test.each([
  ["ZodError", [ZodError]],
  ["ZodRealError", [ZodRealError]],
  ["its base class too", [z.core.$ZodError, ZodError]],
])("zod's error keeps its methods with %s listed, and no other error becomes one", (_, listed) => {
  const thrown = z.object({ a: z.string() }).safeParse({}).error;
  const error = sent(thrown, ...listed);
  expect([error instanceof ZodError, error.issues, error.flatten()]).toEqual([
    true,
    thrown.issues,
    thrown.flatten(),
  ]);
  expect(sent(new Error("other"), ...listed) instanceof ZodError).toBe(false);
});

class Branded extends Error {
  #brand;
  static [Symbol.hasInstance] = (value) => #brand in value;
}
const local = Symbol("local");
class LocallyMarked extends Error {
  [local] = true;
  static [Symbol.hasInstance] = (value) => value[local];
}

test.each([
  [[TypeError, undefined], /^app.A: errors\[1\] is undefined\. .*import each other/],
  [["NotFound"], /^app.A: errors\[0\] is 'NotFound', not a class\. List the class itself/],
  [[() => new Error()], /^app.A: errors\[0\] is \[Function.*, not a class/],
  [
    [Branded],
    /^app.A: errors\[0\] \(Branded\) cannot keep instanceof .*Symbol.hasInstance.* Make it test a field/,
  ],
  [[LocallyMarked], /^app.A: errors\[0\] \(LocallyMarked\) cannot keep instanceof/],
  [TypeError, /^app.A: errors must be a list of classes/],
])("an entry that cannot work is refused at start-up: %#", async (errors, message) => {
  await expect(start(listing(errors))).rejects.toThrow(message);
});
