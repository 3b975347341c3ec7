import { component, type Int32, StatusError } from "weaver-ts";
import type { Money } from "./money.js";
import { PRODUCTS } from "./products.js";

export interface Product {
  id: string;
  name: string;
  description: string;
  price: Money;
  weightGrams: Int32;
  categories: string[];
}

export class ProductCatalog {
  private readonly byId: Map<string, Product>;

  constructor(products: Product[]) {
    this.byId = new Map(products.map((product) => [product.id, product]));
  }

  async list(): Promise<Product[]> {
    return [...this.byId.values()];
  }

  async get(id: string): Promise<Product> {
    const product = this.byId.get(id);
    if (!product) throw new StatusError("NOT_FOUND", `We have no product called "${id}".`);
    return product;
  }

  /** The products whose name, description or categories hold every word of the query. */
  async search(query: string): Promise<Product[]> {
    const words = query.toLowerCase().split(/\s+/);
    return [...this.byId.values()].filter(({ name, description, categories }) => {
      const text = `${name} ${description} ${categories}`.toLowerCase();
      return words.every((word) => text.includes(word));
    });
  }
}

/** What the shop sells. */
export const Catalog = component({
  name: "boutique.Catalog",
  create: () => new ProductCatalog(PRODUCTS),
  methods: { list: { idempotent: true }, get: { idempotent: true }, search: { idempotent: true } },
});
