import { expect, test } from "vitest";
import { exampleFiles } from "../support/example.js";
import { pidsOf } from "../support/processes.js";
import { project } from "../support/project.js";

const CHECKOUT =
  "email=a@example.com&street=s&city=c&postcode=p&country=x&card=4242424242424242&month=1&year=2099";

test.each([
  ["weaver.toml", 22],
  ["colocated.toml", 1],
])(
  "under %s, the boutique runs in %i processes and each user orders their own cart",
  async (config, count) => {
    const { status } = await project(exampleFiles("boutique")).foreground("deploy", config);
    expect(status.components).toHaveLength(11);
    expect(pidsOf(status)).toHaveLength(count);

    const shop = async (mugs: number) => {
      const post = (path: string, body: string) =>
        fetch(`http://${status.listeners.boutique}${path}`, {
          method: "POST",
          body,
          headers: { cookie: `user=${mugs}` },
        });
      for (let added = 0; added < mugs; added++) await (await post("/cart", "product=mug&quantity=1")).text();
      expect(await (await post("/checkout", CHECKOUT)).text()).toMatch(
        RegExp(`Thank you.*>${mugs} × Stoneware Mug`, "s"),
      );
    };
    await Promise.all([1, 2, 3, 4, 5, 6, 7, 8].map(shop));
  },
);
