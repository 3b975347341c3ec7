// Finds the paths that a module builds from its own location and a literal, such as
// `path.join(__dirname, "migrations")` and `new URL("./worker.js", import.meta.url)`, and its globs.
import ts from "typescript";
import type { PathUse } from "./compiled-app.js";

/** The usual ways in which a module computes its own file and folder. The text has no white space. */
const FILE = String.raw`(__filename|import\.meta\.filename|[\w.(),]*fileURLToPath\)?\(import\.meta\.url\))`;
const OWN_FILE = new RegExp(`^${FILE}$`);
const OWN_FOLDER = new RegExp(String.raw`^(__dirname|import\.meta\.dirname|[\w.(),]*dirname\)?\(${FILE}\))$`);

function matches(pattern: RegExp, node: ts.Node): boolean {
  return node.end - node.pos < 200 && pattern.test(node.getText().replace(/\s/g, ""));
}

/** The name of the function that has `node` as its first argument. In CommonJS, tsc writes `(0, a_1.name)(…)`. */
function calleeOf(node: ts.Node): string | undefined {
  const { parent } = node;
  if (!ts.isCallExpression(parent) || parent.arguments[0] !== node) return undefined;
  return /(\w+)\)?$/.exec(parent.expression.getText())?.[1];
}

class PathUseFinder {
  readonly uses: PathUse[] = [];
  /** The values of the module's top-level constants. */
  private readonly constants = new Map<string, ts.Expression>();

  constructor(file: ts.SourceFile) {
    for (const { declarationList } of file.statements.filter(ts.isVariableStatement))
      for (const { name, initializer } of declarationList.declarations)
        if (initializer && declarationList.flags & ts.NodeFlags.Const)
          this.constants.set(name.getText(), initializer);
  }

  readonly visit = (node: ts.Node): void => {
    if (ts.isNewExpression(node) && /\bURL$/.test(node.expression.getText())) {
      const [path, base] = node.arguments ?? [];
      if (base?.getText() === "import.meta.url") this.add(base, "url", this.literalStart(path));
    }
    const mayBePath =
      ts.isIdentifier(node) || ts.isPropertyAccessExpression(node) || ts.isCallExpression(node);
    if (!mayBePath || !this.addIfOwnPath(node)) ts.forEachChild(node, this.visit);
  };

  add(node: ts.Node, form: PathUse["form"], path: string | undefined): void {
    if (path) this.uses.push({ span: [node.getStart(), node.end], form, path });
  }

  private addIfOwnPath(node: ts.Node): boolean {
    const [callee, appended, count] = [calleeOf(node), this.appendedTo(node), this.uses.length];
    if (appended && matches(OWN_FOLDER, this.valueOf(node))) this.add(node, "folder", appended);
    else if (/^(read|open)dir(Sync)?$/.test(callee ?? "") && matches(OWN_FOLDER, this.valueOf(node)))
      this.add(node, "listing", ".");
    else if (callee === "basename" && matches(OWN_FILE, this.valueOf(node))) this.add(node, "name", ".");
    return this.uses.length > count;
  }

  private valueOf(node: ts.Node): ts.Node {
    return (ts.isIdentifier(node) && this.constants.get(node.text)) || node;
  }

  /** The text that a string expression is known to start with. */
  private literalStart(node: ts.Node | undefined): string | undefined {
    const value = node && this.valueOf(node);
    if (value && ts.isTemplateExpression(value)) return value.head.text;
    return value && ts.isStringLiteralLike(value) ? value.text : undefined;
  }

  /** The literal path that is appended to the expression `folder`, if any. */
  private appendedTo(folder: ts.Node): string | undefined {
    const { parent } = folder;
    if (ts.isTemplateSpan(parent)) return parent.literal.text;
    if (ts.isBinaryExpression(parent) && parent.operatorToken.kind === ts.SyntaxKind.PlusToken)
      return parent.left === folder ? this.literalStart(parent.right) : undefined;
    if (!["join", "resolve"].includes(calleeOf(folder) ?? "")) return undefined;
    const parts: string[] = [];
    for (const argument of (parent as ts.CallExpression).arguments.slice(1)) {
      parts.push(this.literalStart(argument) ?? "");
      if (!ts.isStringLiteralLike(this.valueOf(argument))) break;
    }
    return parts.join("/");
  }
}

/** `globs` are the file's strings that match code. `usesLocation` is false if it never asks for its own path. */
export function findPathUses(
  file: ts.SourceFile,
  globs: readonly ts.LiteralLikeNode[],
  usesLocation: boolean,
): PathUse[] {
  const finder = new PathUseFinder(file);
  if (usesLocation) finder.visit(file);
  for (const glob of globs) {
    // Only an option's value is known to be a whole path.
    const isWhole = ts.isArrayLiteralExpression(glob.parent) || ts.isPropertyAssignment(glob.parent);
    if (isWhole) finder.add(glob, "glob", glob.text);
  }
  return finder.uses;
}
