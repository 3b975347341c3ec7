import { component } from "weaver-ts";

/** Reverses text. */
export const Reverser = component({
  name: "hello.Reverser",
  create: () => ({
    /**
     * Returns the text back to front.
     * @param text Any text. Accents and emoji stay whole.
     */
    async reverse(text: string): Promise<string> {
      const letters = Array.from(new Intl.Segmenter().segment(text), ({ segment }) => segment);
      return letters.reverse().join("");
    },
  }),
  methods: { reverse: { idempotent: true } },
});
