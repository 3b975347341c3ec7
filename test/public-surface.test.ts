// What users may rely on. A name here is never removed or changed, so think before adding one.
import path from "node:path";
import ts from "typescript";
import { expect, test } from "vitest";
import { REPO } from "./support/project.js";

const ENTRIES = {
  "weaver-ts": "index",
  "weaver-ts/testing": "testing",
  "weaver-ts/sim": "sim",
  "weaver-ts/gen/v1": "gen-v1",
};
const fileOf = (name: string) => path.join(REPO, `dist/src/${name}.d.ts`);
const program = ts.createProgram(Object.values(ENTRIES).map(fileOf), {
  module: ts.ModuleKind.NodeNext,
  types: [],
});
const checker = program.getTypeChecker();

const exported = Object.entries(ENTRIES).flatMap(([entry, name]) =>
  checker
    .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(fileOf(name))))
    .map((alias) => ({
      entry,
      name: alias.name,
      symbol: alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias,
    })),
);
const own = exported.filter(({ name }) => name !== "fc");

test("the exports and their members are the promised ones", async () => {
  const lines = exported.map(({ entry, name, symbol }) => {
    const members = [...(symbol.members?.values() ?? [])]
      .filter(
        (member) =>
          member.flags & (ts.SymbolFlags.Property | ts.SymbolFlags.Method | ts.SymbolFlags.Accessor),
      )
      .filter((member) => !(ts.getCombinedModifierFlags(member.declarations[0]) & ts.ModifierFlags.Private))
      .map((member) => member.name)
      .filter((member) => /^[a-z]/i.test(member));
    return `${entry}: ${name}${members.length > 0 ? ` { ${members.sort().join(", ")} }` : ""}\n`;
  });
  await expect(lines.sort().join("")).toMatchFileSnapshot("public-surface.txt");
});

test("every export has TSDoc, and none mentions any", () => {
  expect(
    own.filter(({ symbol }) => symbol.getDocumentationComment(checker).length === 0).map(({ name }) => name),
  ).toEqual([]);
  const hasAny = (node) => node.kind === ts.SyntaxKind.AnyKeyword || ts.forEachChild(node, hasAny);
  expect(own.filter(({ symbol }) => symbol.declarations.some(hasAny)).map(({ name }) => name)).toEqual([]);
});
