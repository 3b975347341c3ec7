import { expect, onTestFinished, test } from "vitest";
import { startTest } from "weaver-ts/testing";
import { app } from "../src/weaver.gen.js";

test("guests get seats in turn until none is left", async () => {
  const running = await startTest(app, { config: '["app.Tickets"]\nseats = 2' });
  onTestFinished(() => running.stop());
  const book = async (guest: string) => {
    const response = await fetch(`http://${running.address("web")}/book?guest=${guest}`, { method: "POST" });
    return response.text();
  };

  expect(await book("Ada")).toBe("Ada has seat 1.\n");
  expect(await book("Bob")).toBe("Bob has seat 2.\n");
  expect(await book("Ada")).toBe("Ada has seat 1.\n");
  expect(await book("Cy")).toBe("Sold out.\n");
});
