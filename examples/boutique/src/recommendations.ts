import { component } from "weaver-ts";
import { Catalog, type Product } from "./catalog.js";

const HOW_MANY = 4;

/** Suggests what else a customer might like. */
export const Recommendations = component({
  name: "boutique.Recommendations",
  refs: { catalog: Catalog },
  create: ({ refs }) => ({
    /** The ids of other products, starting with those that share the most categories with these. */
    async similarTo(productIds: string[]): Promise<string[]> {
      const products = await refs.catalog.list();
      const isGiven = ({ id }: Product) => productIds.includes(id);
      const liked = new Set(products.filter(isGiven).flatMap(({ categories }) => categories));
      return products
        .filter((product) => !isGiven(product))
        .map(({ id, categories }) => ({ id, shared: categories.filter((name) => liked.has(name)).length }))
        .sort((a, b) => b.shared - a.shared)
        .slice(0, HOW_MANY)
        .map(({ id }) => id);
    },
  }),
  methods: { similarTo: { idempotent: true } },
});
