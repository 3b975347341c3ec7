import { component } from "weaver-ts";

export interface Ad {
  productId: string;
  text: string;
}

const ADS: (Ad & { category: string })[] = [
  { category: "kitchen", productId: "teapot", text: "Tea for four: the round teapot is back." },
  { category: "home", productId: "lamp", text: "Long evenings call for a linen lamp." },
  { category: "woven", productId: "rug", text: "Fresh off the loom: this season's flatweave." },
  { category: "wear", productId: "beanie", text: "Cold ears? Try merino." },
];

/** Chooses the banner. */
export const Ads = component({
  name: "boutique.Ads",
  create: () => ({
    /** An ad for one of the categories, or any ad if none fits. */
    async pick(categories: string[]): Promise<Ad> {
      const fitting = ADS.filter(({ category }) => categories.includes(category));
      const candidates = fitting.length > 0 ? fitting : ADS;
      const { productId, text } = candidates[Math.floor(Math.random() * candidates.length)] as Ad;
      return { productId, text };
    },
  }),
  // A page does not wait long for its ad.
  methods: { pick: { idempotent: true, timeoutMs: 200 } },
});
