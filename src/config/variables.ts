// `${NAME}` and `${NAME:-default}` in a config's strings, and the wording for a variable that is not set.

/** Matches `$${`, a whole reference, or else the `${` of a malformed reference. */
export const REFERENCE = /\$\$\{|\$\{(?:(\w+)(?::-((?:(?!\$\{)[^}])*))?\})?/g;

/** The variables that `text` uses, each with its default. */
export function variablesIn(text: string): { name: string; fallback: string | undefined }[] {
  return [...text.matchAll(REFERENCE)].flatMap(([, name, fallback]) => (name ? { name, fallback } : []));
}

export function describeUnset(variable: string): string {
  return `uses the environment variable ${variable}, which is not set. Set it.`;
}

// Problems arrive from replicas and from other hosts as text, so they are recognised by their wording.
const UNSET = /uses the environment variable (\w+), which is not set\./;

/** The variables that the lines of `problem` report as not set. */
export function unsetVariablesIn(problem: string): string[] {
  return [...new Set(problem.split("\n").flatMap((line) => UNSET.exec(line)?.[1] ?? []))];
}

/** The lines of `problems`, without those that report the same unset variable as an earlier line. */
export function oncePerVariable(problems: readonly string[]): string[] {
  const reported = new Set<string>();
  const isNew = (line: string): boolean => {
    const variable = UNSET.exec(line)?.[1];
    return variable === undefined || reported.size < reported.add(variable).size;
  };
  return problems.map((problem) => problem.split("\n").filter(isNew).join("\n")).filter(Boolean);
}
