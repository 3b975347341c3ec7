import { component } from "weaver-ts";
import { Ads } from "./ads.js";
import { Cart } from "./cart.js";
import { Catalog } from "./catalog.js";
import { Checkout } from "./checkout.js";
import { Currency } from "./currency.js";
import { Recommendations } from "./recommendations.js";
import { handler } from "./web/http.js";
import { routes } from "./web/routes.js";

/** The web shop. */
export const Frontend = component({
  name: "boutique.Frontend",
  refs: {
    ads: Ads,
    cart: Cart,
    catalog: Catalog,
    checkout: Checkout,
    currency: Currency,
    recommendations: Recommendations,
  },
  listeners: ["boutique"],
  create({ refs, listeners, log }) {
    listeners.boutique.serve(handler(routes(refs), log));
  },
});
