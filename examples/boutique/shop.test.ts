import { expect, onTestFinished, test } from "vitest";
import { context } from "weaver-ts";
import { fake, startTest, type TestOptions } from "weaver-ts/testing";
import { Ads } from "./src/ads.js";
import { Cart } from "./src/cart.js";
import { Catalog, ProductCatalog } from "./src/catalog.js";
import { Checkout } from "./src/checkout.js";
import { usd } from "./src/money.js";
import { app } from "./src/weaver.gen.js";

const CHECKOUT = {
  email: "ada@example.com",
  street: "12 Loom Lane",
  city: "Leeds",
  postcode: "LS1 1AA",
  country: "United Kingdom",
  card: "4242 4242 4242 4242",
  month: "12",
  year: "2099",
};

/** Starts the shop. Returns a function that visits a page as one user, or posts a form to it. */
async function openShop(options?: TestOptions) {
  const running = await startTest(app, options);
  onTestFinished(() => running.stop());
  return async (path: string, form?: Record<string, string>, cookie = "user=ada") => {
    const init = form && { method: "POST", body: new URLSearchParams(form) };
    const response = await fetch(`http://${running.address("boutique")}${path}`, {
      ...init,
      headers: { cookie },
    });
    return { status: response.status, html: await response.text() };
  };
}

const total = (html: string) => /Total<\/td><td>(.*?)</.exec(html)?.[1];

test.each(["local", "rpc"] as const)("the components list, fill a cart and order (%s)", async (mode) => {
  const shop = await startTest(app, { mode });
  onTestFinished(() => shop.stop());
  const products = await shop.get(Catalog).list();
  expect(products.map(({ id }) => id)).toEqual(expect.arrayContaining(["mug", "teapot"]));

  const cart = shop.get(Cart);
  await cart.add("ada", "mug", 2);
  await cart.add("ada", "teapot", 1);
  const { email, street, city, postcode, country, card } = CHECKOUT;
  const order = await shop.get(Checkout).placeOrder({
    user: "ada",
    basketId: (await cart.get("ada"))?.id ?? "",
    currency: "USD",
    email,
    address: { street, city, postcode, country },
    card: { number: card, expiryMonth: 12, expiryYear: 2099 },
  });
  expect(order.total).toEqual(usd(8999));
  expect(await cart.get("ada")).toBeUndefined();
});

test.each(["local", "rpc"] as const)("a customer browses, fills a cart and orders (%s)", async (mode) => {
  const visit = await openShop({ mode });
  expect((await visit("/")).html).toMatch(/Stoneware Mug.*\$18\.00.*Flatweave Rug/s);
  expect((await visit("/product/teapot")).html).toMatch(/Round Teapot.*You may also like.*Stoneware Mug/s);

  await Promise.all([1, 2].map(() => visit("/cart", { product: "mug", quantity: "1" })));
  const cart = await visit("/cart", { product: "teapot", quantity: "1" });
  // Two mugs at $18, a teapot at $46, and $7.99 to ship 1.7 kg.
  expect(total(cart.html)).toBe("$89.99");
  expect((await visit("/cart", undefined, "user=bob")).html).toContain("Your cart is empty");

  const order = await visit("/checkout", CHECKOUT);
  expect(order.html).toMatch(/Thank you.*2 × Stoneware Mug.*\$89\.99.*WB-\w{10}.*Visa ending in 4242/s);
  expect((await visit("/cart")).html).toContain("Your cart is empty");
});

test("the shop sells whatever a fake catalog holds", async () => {
  const loom = {
    id: "loom",
    name: "Loom",
    description: "",
    price: usd(10_000),
    weightGrams: 1000,
    categories: [],
  };
  const visit = await openShop({ fakes: [fake(Catalog, new ProductCatalog([loom]))] });
  expect((await visit("/")).html.match(/<b>.*?<\/b>/g)).toEqual(["<b>$100.00</b>"]);
  await visit("/cart", { product: "loom", quantity: "3" });
  expect(total((await visit("/checkout", CHECKOUT)).html)).toBe("$309.49");
});

test("prices are shown in the visitor's currency", async () => {
  const visit = await openShop();
  expect((await visit("/product/mug", undefined, "currency=JPY")).html).toContain("¥2,700");
});

test("a checkout form that is sent twice makes one order", async () => {
  const visit = await openShop();
  const { html } = await visit("/cart", { product: "mug", quantity: "1" });
  const form = { ...CHECKOUT, basket: /name="basket" value="(.*?)"/.exec(html)?.[1] ?? "" };
  const [first, second] = await Promise.all([visit("/checkout", form), visit("/checkout", form)]);
  expect(first.status).toBe(200);
  expect(second).toEqual(first);
});

test("a mistake is explained, and leaves the cart as it was", async () => {
  const visit = await openShop();
  const refused = (status: number, why: string) => ({ status, html: expect.stringContaining(why) });
  await visit("/cart", { product: "mug", quantity: "99" });
  expect(await visit("/cart", { product: "mug", quantity: "1" })).toEqual(refused(400, "1 to 99"));
  expect(await visit("/cart", { product: "yacht", quantity: "1" })).toEqual(refused(404, "no product"));
  expect(await visit("/checkout", { ...CHECKOUT, card: "4242424242424241" })).toEqual(
    refused(400, "not a valid"),
  );
  expect(await visit("/checkout", { ...CHECKOUT, year: "2020" })).toEqual(refused(400, "expired"));
  expect((await visit("/cart")).html).toContain("99 × Stoneware Mug");
});

test("what a visitor types stays text", async () => {
  const visit = await openShop();
  expect((await visit("/?q=<script>")).html).toContain("Nothing found for “&#60;script&#62;”");
});

test("a page does not wait for an ad that never comes", async () => {
  const pick = () => new Promise<never>((_, reject) => context().signal.addEventListener("abort", reject));
  const visit = await openShop({ fakes: [fake(Ads, { pick })] });
  expect(await visit("/")).toEqual({ status: 200, html: expect.not.stringContaining('class="ad"') });
});
