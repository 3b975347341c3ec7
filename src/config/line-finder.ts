// The TOML parsers keep no positions. To find a key's line, this searches for the fewest leading lines of
// the file that have the key, so it reads keys exactly as the parsers do.
import { parseToml } from "./toml.js";

export type KeyPath = readonly (string | number)[];

const MAX_OPEN_BRACKETS = 6;

/** How many leading keys of `path` exist in `value`. */
export function depthIn(value: unknown, [step, ...rest]: KeyPath): number {
  if (step === undefined || typeof value !== "object" || value === null || !Object.hasOwn(value, step))
    return 0;
  return 1 + depthIn(Reflect.get(value, step), rest);
}

/** Parses the start of a valid file, by trying each way to close the string and brackets that are open. */
function parseStart(start: string): unknown {
  let endings = ["", '"""', "'''"];
  for (let brackets = 0; brackets <= MAX_OPEN_BRACKETS; brackets++) {
    for (const ending of endings) {
      try {
        return parseToml(`${start}\n${ending}`);
      } catch {
        // Something else is open.
      }
    }
    endings = endings.flatMap((ending) => [`${ending}]`, `${ending}}`]);
  }
  return undefined;
}

/** The line that sets `path`, or else the line of the closest enclosing table. */
export function findLine(text: string, path: KeyPath): number | undefined {
  const depth = depthIn(parseToml(text), path);
  if (depth === 0) return undefined;
  const lines = text.split("\n");
  let [first, last] = [1, lines.length];
  while (first < last) {
    const middle = Math.floor((first + last) / 2);
    if (depthIn(parseStart(lines.slice(0, middle).join("\n")), path) === depth) last = middle;
    else first = middle + 1;
  }
  return first;
}
