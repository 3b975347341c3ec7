// Reads TOML. @iarna/toml refuses some valid TOML 1.0, such as `0e0` and a date in an array, and the inline
// tables of TOML 1.1. smol-toml takes the text that @iarna/toml refuses, and is loaded only then.
import { parse } from "@iarna/toml";
import type * as SmolToml from "smol-toml";
import { messageOf, UserError } from "../component/user-error.js";

/** Throws smol-toml's error if `text` is not TOML. */
export function parseToml(text: string): unknown {
  try {
    return parse(text);
  } catch {
    const smol: typeof SmolToml = require("smol-toml");
    const options = { integersAsBigInt: "asNeeded" } as const;
    // The escapes \e and \x of TOML 1.1 would silently change a Windows path such as "data\export". As \q,
    // they are an error in double quotes, and are still allowed in single quotes and in comments.
    const strict = text.replace(/\\./g, (pair) => (/[ex]/.test(pair) ? "\\q" : pair));
    if (strict !== text) smol.parse(strict, options);
    return smol.parse(text, options);
  }
}

/** Advice for a line that the parser rejected. The advice quotes nothing from the line. */
function syntaxHint(cause: string, line: string): string {
  // Text pasted from a web page often has invisible characters, so the line looks right.
  const hidden = /(?![ \t])[\p{Z}\p{Cf}]/u.exec(line)?.[0].codePointAt(0);
  if (hidden)
    return `This line has the invisible character U+${hidden.toString(16).toUpperCase().padStart(4, "0")}. Type it again.`;
  if (/escape|unicode/i.test(cause) && line.includes("\\"))
    return "A backslash in double quotes starts an escape. Write a path with /, or put the text in single quotes.";
  if (cause.includes("redefine")) {
    return /^\s*\[/.test(line)
      ? "This section is begun above too. Merge the two."
      : "This key is set above too. Remove one of the two.";
  }
  if (/^\s*(\/\/|;)/.test(line)) return "A comment starts with #.";
  if (/comma|unfinished (table|array)/.test(cause))
    return "Put a comma between items, and close each [ and { that is open here.";
  if (cause.includes("in strings")) return 'Close the quotes on this line. For several lines, use """.';
  return "Write key = value once per key, with text in straight quotes.";
}

/** Parses the text of the file `label`. A syntax error names the line, and quotes none of the text. */
export function parseTomlFile(text: string, label: string): unknown {
  try {
    return parseToml(text);
  } catch (error) {
    // The rest of the parser's message quotes nearby lines, which may hold secrets.
    const [cause = ""] = messageOf(error).replace("Invalid TOML document: ", "").split("\n");
    const { line = 1, column = 1 } = error as Partial<SmolToml.TomlError>;
    const row = Math.min(line, text.trimEnd().split("\n").length);
    const fix = syntaxHint(cause, text.split("\n")[row - 1] ?? "");
    throw new UserError(`${label}:${row}:${column}: this is not valid TOML: ${cause}. ${fix}`);
  }
}
