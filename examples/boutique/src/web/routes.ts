import { type Client, StatusError } from "weaver-ts";
import type { Ads } from "../ads.js";
import { type Cart, MAX_QUANTITY } from "../cart.js";
import type { Catalog, Product } from "../catalog.js";
import type { Checkout } from "../checkout.js";
import type { Currency } from "../currency.js";
import type { Recommendations } from "../recommendations.js";
import { ASSETS } from "./assets.js";
import { cookie, currencyNamed, page, type Routes, redirect, type Visit } from "./http.js";
import { cartPage, type Header, homePage, orderPage, productPage } from "./pages.js";

interface Shop {
  ads: Client<typeof Ads>;
  cart: Client<typeof Cart>;
  catalog: Client<typeof Catalog>;
  checkout: Client<typeof Checkout>;
  currency: Client<typeof Currency>;
  recommendations: Client<typeof Recommendations>;
}

export function routes(shop: Shop): Routes {
  async function header({ user, currency }: Visit): Promise<Header> {
    const [currencies, basket] = await Promise.all([shop.currency.supported(), shop.cart.get(user)]);
    return { currency, currencies, basket };
  }

  async function priced(product: Product, { currency }: Visit): Promise<Product> {
    return { ...product, price: await shop.currency.convert(product.price, currency) };
  }

  // A page is still worth showing without its suggestions or its ad.
  const suggestions = (productIds: string[]) =>
    shop.recommendations
      .similarTo(productIds)
      .then((ids) => Promise.all(ids.map((id) => shop.catalog.get(id))))
      .catch(() => []);
  const ad = (categories: string[]) => shop.ads.pick(categories).catch(() => undefined);

  return {
    async "GET /"(visit) {
      const query = visit.fields.get("q") ?? "";
      const found = query ? shop.catalog.search(query) : shop.catalog.list();
      const offers = found.then((products) => Promise.all(products.map((product) => priced(product, visit))));
      return page(homePage(query, ...(await Promise.all([header(visit), offers, ad([])]))));
    },

    async "GET /product"(visit) {
      const product = await shop.catalog.get(visit.id);
      const parts = await Promise.all([
        header(visit),
        priced(product, visit),
        suggestions([product.id]),
        ad(product.categories),
      ]);
      return page(productPage(...parts));
    },

    async "GET /cart"(visit) {
      const top = await header(visit);
      const items = top.basket?.items ?? [];
      const parts = await Promise.all([
        top.basket && shop.checkout.bill(items, visit.currency),
        suggestions(items.map((item) => item.productId)),
      ]);
      return page(cartPage(top, ...parts));
    },

    async "POST /cart"({ user, fields }) {
      const quantity = integer(fields, "quantity", 1, MAX_QUANTITY);
      const product = await shop.catalog.get(text(fields, "product"));
      await shop.cart.add(user, product.id, quantity);
      return redirect("/cart");
    },

    async "POST /empty"({ user }) {
      await shop.cart.empty(user);
      return redirect("/cart");
    },

    async "POST /currency"({ fields }) {
      return redirect("/", { "set-cookie": cookie("currency", currencyNamed(fields.get("currency"))) });
    },

    async "POST /checkout"(visit) {
      const { user, currency, fields } = visit;
      // The form names its basket, so that sending it twice makes one order.
      const basketId = fields.get("basket") ?? (await shop.cart.get(user))?.id;
      if (!basketId) throw new StatusError("FAILED_PRECONDITION", "Your cart is empty.");
      const order = await shop.checkout.placeOrder({
        user,
        basketId,
        currency,
        email: text(fields, "email"),
        address: {
          street: text(fields, "street"),
          city: text(fields, "city"),
          postcode: text(fields, "postcode"),
          country: text(fields, "country"),
        },
        card: {
          number: text(fields, "card"),
          expiryMonth: integer(fields, "month", 1, 12),
          expiryYear: integer(fields, "year", 2000, 2100),
        },
      });
      const parts = await Promise.all([
        header(visit),
        suggestions(order.lines.map((line) => line.productId)),
      ]);
      return page(orderPage(order, ...parts));
    },

    async "GET /static"({ id }) {
      const asset = ASSETS.get(id);
      if (!asset) throw new StatusError("NOT_FOUND", "There is no such file.");
      return {
        status: 200,
        headers: { "content-type": asset.type, "cache-control": "max-age=3600" },
        body: asset.body,
      };
    },
  };
}

function text(fields: URLSearchParams, name: string): string {
  const value = fields.get(name)?.trim();
  if (!value) throw new StatusError("INVALID_ARGUMENT", `Please fill in the ${name}.`);
  return value;
}

function integer(fields: URLSearchParams, name: string, min: number, max: number): number {
  const value = Number(text(fields, name));
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw new StatusError("INVALID_ARGUMENT", `The ${name} must be a whole number from ${min} to ${max}.`);
}
