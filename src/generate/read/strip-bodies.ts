import ts from "typescript";
import { namesOfRefs, refUses } from "./ref-uses.js";

/**
 * A file's text without the bodies of functions that have a return type annotation. Those bodies cannot
 * affect any type, so the generator's output stays the same while this text does. Of each body, only the
 * names of the refs that it uses are kept, because a ref that is not declared gets a warning.
 */
export function stripBodies(file: ts.SourceFile): string {
  const parts: string[] = [];
  const refsNames = namesOfRefs(file);
  let from = 0;
  const visit = (node: ts.Node): void => {
    const { body, type } = ts.isFunctionLike(node)
      ? (node as ts.FunctionLikeDeclaration)
      : ({} as Partial<ts.FunctionLikeDeclaration>);
    // An import() may reach a module with components.
    if (!body || !type || /\bimport\b/.test(file.text.slice(body.pos, body.end)))
      return void ts.forEachChild(node, visit);
    const used = new Set(refUses(body, refsNames).map(({ name }) => name.text));
    parts.push(file.text.slice(from, body.pos), [...used].sort().join());
    from = body.end;
  };
  visit(file);
  return [...parts, file.text.slice(from)].join("\0");
}

/** Reads a file and strips its function bodies. Returns undefined if it is missing or has a syntax error. */
export function readStripped(name: string): string | undefined {
  const text = ts.sys.readFile(name);
  if (text === undefined) return undefined;
  const file = ts.createSourceFile(name, text, ts.ScriptTarget.ESNext);
  // The public API gives parse diagnostics only for a whole Program.
  const { parseDiagnostics } = file as { parseDiagnostics?: readonly unknown[] };
  return parseDiagnostics?.length === 0 ? stripBodies(file) : undefined;
}
