// Bundles the dashboard's page, with the licences of the libraries in it.
import { readFileSync } from "node:fs";
import { buildSync } from "esbuild";

const BUNDLED = ["preact", "@dagrejs/dagre", "@dagrejs/graphlib"];

export function buildPage(root) {
  const notices = BUNDLED.map(
    (name) => `${name}\n${readFileSync(`${root}node_modules/${name}/LICENSE`, "utf8")}`,
  );
  buildSync({
    absWorkingDir: root,
    entryPoints: ["main.tsx", "main.css", "index.html", "icon.svg"].map(
      (file) => `src/dashboard/page/${file}`,
    ),
    loader: { ".html": "copy", ".svg": "copy" },
    outdir: "dist/src/dashboard/page",
    bundle: true,
    minify: true,
    format: "esm",
    footer: { js: `/*!\n${notices.join("\n")}*/` },
  });
}
