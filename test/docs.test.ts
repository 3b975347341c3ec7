import { existsSync, readdirSync, readFileSync } from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { REPO } from "./support/project.js";

const read = (page: string) => readFileSync(path.join(REPO, page), "utf8").replace(/^```.*?^```$/gms, "");
const pagesIn = (folder: string) =>
  readdirSync(path.join(REPO, folder)).flatMap((name) => (name.endsWith(".md") ? `${folder}/${name}` : []));
const MANUAL = pagesIn("docs");
const RECIPES = pagesIn("docs/recipes");
const EXAMPLES = readdirSync(path.join(REPO, "examples"))
  .map((name) => `examples/${name}/README.md`)
  .filter((page) => existsSync(path.join(REPO, page)));

function anchorsOf(page: string) {
  return [...read(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );
}

test.each(["README.md", ...MANUAL, ...RECIPES, ...EXAMPLES])("every link in %s leads somewhere", (page) => {
  const broken = [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].filter(
    ([, file, anchor]) => {
      const target = file ? path.join(path.dirname(page), file) : page;
      return !existsSync(path.join(REPO, target)) || (anchor && !anchorsOf(target).includes(anchor));
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});

test("the README lists every page of the manual", () => {
  expect(MANUAL.filter((page) => !read("README.md").includes(`(${page})`))).toEqual([]);
});

test("the index of recipes lists every recipe", () => {
  const index = read("docs/recipes.md");
  expect(RECIPES.filter((page) => !index.includes(`(${path.relative("docs", page)})`))).toEqual([]);
});
