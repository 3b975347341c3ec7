// Finds the paths that a module builds from its own location and a literal, such as
// `path.join(__dirname, "migrations")` and `new URL("./worker.js", import.meta.url)`.
import ts from "typescript";
import type { PathUse } from "./compiled-app.js";

/** The usual ways in which an ES module computes its folder. The text has no white space. */
const OWN_FOLDER =
  /^(__dirname|import\.meta\.dirname|[\w.(),]*dirname\)?\((__filename|import\.meta\.filename|[\w.(),]*fileURLToPath\)?\(import\.meta\.url\))\))$/;
/** In CommonJS, tsc writes a call of an import as `(0, path_1.join)(…)`. */
const JOIN = /\b(join|resolve)\)?$/;

function isOwnFolder(node: ts.Node): boolean {
  return node.end - node.pos < 200 && OWN_FOLDER.test(node.getText().replace(/\s/g, ""));
}

/** The text that a string expression is known to start with. */
function literalStart(node: ts.Node | undefined): string | undefined {
  if (node && ts.isTemplateExpression(node)) return node.head.text;
  return node && ts.isStringLiteralLike(node) ? node.text : undefined;
}

/** The literal path that is appended to the expression `folder`, if any. */
function appendedTo(folder: ts.Node): string | undefined {
  const { parent } = folder;
  if (ts.isTemplateSpan(parent)) return parent.literal.text;
  if (ts.isBinaryExpression(parent) && parent.operatorToken.kind === ts.SyntaxKind.PlusToken)
    return parent.left === folder ? literalStart(parent.right) : undefined;
  if (!ts.isCallExpression(parent) || parent.arguments[0] !== folder) return undefined;
  if (!JOIN.test(parent.expression.getText())) return undefined;
  const parts: string[] = [];
  for (const argument of parent.arguments.slice(1)) {
    parts.push(literalStart(argument) ?? "");
    if (!ts.isStringLiteralLike(argument)) break;
  }
  return parts.join("/");
}

/** `mentions` are the file's uses of `import.meta` and of CommonJS's variables. */
export function findPathUses(file: ts.SourceFile, mentions: readonly ts.Node[]): PathUse[] {
  if (mentions.length === 0) return [];
  const aliases = new Set(
    file.statements
      .flatMap((statement) =>
        ts.isVariableStatement(statement) ? statement.declarationList.declarations : [],
      )
      .flatMap(({ name, initializer }) => (initializer && isOwnFolder(initializer) ? name.getText() : [])),
  );
  const uses: PathUse[] = [];
  const add = (node: ts.Node, form: PathUse["form"], path: string | undefined): void => {
    if (path) uses.push({ span: [node.getStart(), node.end], form, path });
  };
  const visit = (node: ts.Node): void => {
    if (ts.isNewExpression(node) && /\bURL$/.test(node.expression.getText())) {
      const [path, base] = node.arguments ?? [];
      if (base?.getText() === "import.meta.url") add(base, "url", literalStart(path));
    }
    const mayBeFolder =
      ts.isIdentifier(node) || ts.isPropertyAccessExpression(node) || ts.isCallExpression(node);
    const path = mayBeFolder ? appendedTo(node) : undefined;
    if (path && (aliases.has(node.getText()) || isOwnFolder(node))) add(node, "folder", path);
    else ts.forEachChild(node, visit);
  };
  visit(file);
  return uses;
}
