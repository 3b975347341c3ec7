import type { Ad } from "../ads.js";
import { MAX_QUANTITY } from "../cart.js";
import type { Basket } from "../cart-store.js";
import type { Product } from "../catalog.js";
import type { Bill, Order } from "../checkout.js";
import { type CurrencyCode, format } from "../money.js";
import { type Html, html } from "./html.js";

/** What the top of every page shows. */
export interface Header {
  currency: CurrencyCode;
  currencies: CurrencyCode[];
  basket: Basket | undefined;
}

function layout(title: string, header: Header | undefined, content: Html): Html {
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title} · Warp &amp; Weft</title>
<link rel="stylesheet" href="/static/shop.css">
<link rel="icon" href="/static/rug.svg">
<header><a class="brand" href="/">Warp &amp; Weft</a>${header && controls(header)}</header>
<main>${content}</main>
<footer>A demonstration shop. Nothing is charged, and nothing ships.</footer>
</html>`;
}

function controls({ currency, currencies, basket }: Header): Html {
  const count = basket?.items.reduce((sum, item) => sum + item.quantity, 0) ?? 0;
  const options = currencies.map((code) => html`<option${code === currency && " selected"}>${code}</option>`);
  return html`
<form action="/"><input type="search" name="q" placeholder="Search" aria-label="Search"></form>
<form method="post" action="/currency">
  <select name="currency" aria-label="Currency" onchange="this.form.submit()">${options}</select>
</form>
<a class="button" href="/cart">Cart (${count})</a>`;
}

function picture(productId: string): Html {
  return html`<img src="/static/${productId}.svg" alt="" width="400" height="300">`;
}

function card({ id, name }: Product, price?: string): Html {
  return html`<a href="/product/${id}">${picture(id)}<span>${name}</span><b>${price}</b></a>`;
}

function banner(ad: Ad | undefined): Html | undefined {
  return ad && html`<a class="ad" href="/product/${ad.productId}">${ad.text}</a>`;
}

function suggested(products: Product[]): Html | undefined {
  if (products.length === 0) return undefined;
  return html`<h2>You may also like</h2><div class="grid small">${products.map((product) => card(product))}</div>`;
}

function billTable({ lines, shipping, total }: Bill): Html {
  const rows = lines.map(
    ({ productId, name, quantity, cost }) =>
      html`<tr><td>${picture(productId)}${quantity} × ${name}</td><td>${format(cost)}</td></tr>`,
  );
  return html`<table>${rows}
<tr><td>Shipping</td><td>${format(shipping)}</td></tr>
<tr class="total"><td>Total</td><td>${format(total)}</td></tr></table>`;
}

export function homePage(query: string, header: Header, products: Product[], ad: Ad | undefined): Html {
  const found = `${products.length === 0 ? "Nothing found" : "Results"} for “${query}”`;
  const content = html`<h1>${query ? found : "Good things for every day"}</h1>
<div class="grid">${products.map((product) => card(product, format(product.price)))}</div>${banner(ad)}`;
  return layout("Shop", header, content);
}

export function productPage(header: Header, product: Product, others: Product[], ad: Ad | undefined): Html {
  const content = html`<div class="halves">${picture(product.id)}<div>
<h1>${product.name}</h1><p class="price">${format(product.price)}</p><p>${product.description}</p>
<form class="fields" method="post" action="/cart">
  <input type="hidden" name="product" value="${product.id}">
  <label>Quantity<input type="number" name="quantity" value="1" min="1" max="${MAX_QUANTITY}" required></label>
  <button>Add to cart</button>
</form></div></div>${suggested(others)}${banner(ad)}`;
  return layout(product.name, header, content);
}

function checkoutForm(basketId: string): Html {
  const field = (label: string, name: string, value: string | number, width = "") =>
    html`<label class="${width}">${label}<input name="${name}" value="${value}" required></label>`;
  return html`<form class="fields" method="post" action="/checkout">
<input type="hidden" name="basket" value="${basketId}">
${field("Email", "email", "ada@example.com", "wide")}${field("Street", "street", "12 Loom Lane", "wide")}
${field("City", "city", "Leeds")}${field("Postcode", "postcode", "LS1 1AA")}
${field("Country", "country", "United Kingdom")}${field("Card number", "card", "4242 4242 4242 4242")}
${field("Expiry month", "month", 12)}${field("Expiry year", "year", new Date().getFullYear() + 2)}
<button class="wide">Place order</button></form>`;
}

export function cartPage(header: Header, bill: Bill | undefined, others: Product[]): Html {
  const contents =
    header.basket && bill
      ? html`<div class="halves"><div>${billTable(bill)}
<form method="post" action="/empty"><button class="quiet">Empty the cart</button></form></div>
${checkoutForm(header.basket.id)}</div>`
      : html`<p>Your cart is empty.</p>`;
  return layout("Cart", header, html`<h1>Your cart</h1>${contents}${suggested(others)}`);
}

export function orderPage(order: Order, header: Header, others: Product[]): Html {
  const { street, city, postcode, country } = order.address;
  const content = html`<h1>Thank you for your order</h1><div class="halves">${billTable(order)}<dl>
<dt>Order</dt><dd>${order.id}</dd>
<dt>Tracking code</dt><dd>${order.trackingCode}</dd>
<dt>Going to</dt><dd>${street}, ${city} ${postcode}, ${country}</dd>
<dt>Paid with</dt><dd>${order.card.brand} ending in ${order.card.lastFour}</dd></dl></div>${suggested(others)}`;
  return layout("Thank you", header, content);
}

export function errorPage(message: string): Html {
  return layout(
    "Sorry",
    undefined,
    html`<h1>Sorry</h1><p>${message}</p><p><a href="/">Back to the shop</a></p>`,
  );
}
