// Follows a docs page as its reader would. These fenced blocks are steps, and the rest is prose:
//
// - One whose first line is a comment that holds only a path (`// src/main.ts`, `# weaver.toml`)
//   is written to that file.
// - A `diff` block whose first line is `--- path` edits that file. `@@` separates its changes.
// - In a `console` block, each line after `$ ` is a command that must succeed, and must print the
//   lines below it. `…` in those stands for any text. A command that ends in `# leave it running`
//   runs until a line `^C`, or until the page ends. One that ends in `# it fails` must exit with 1.
import { readFileSync } from "node:fs";
import path from "node:path";
import { expect, onTestFinished, vi } from "vitest";
import { freePort, succeed } from "./programs.js";
import { launch, type Project, REPO } from "./project.js";

type Step =
  | { kind: "write"; file: string; text: string }
  | { kind: "edit"; file: string; before: string; after: string }
  | { kind: "run"; command: string; prints: string[] }
  | { kind: "interrupt" };

interface PageOptions {
  /** Ports that the page names. Each is swapped for a free one. */
  ports?: number[];
  /** Other text to swap, such as where a package is. */
  replace?: Record<string, string>;
}

/** The steps of a page, given by its path in the checkout. */
export async function readSteps(page: string, { ports = [], replace = {} }: PageOptions = {}) {
  let text = readFileSync(path.join(REPO, page), "utf8");
  for (const port of ports) text = text.replace(new RegExp(`\\b${port}\\b`, "g"), String(await freePort()));
  for (const [from, to] of Object.entries(replace)) text = text.replaceAll(from, () => to);
  return [...text.matchAll(/^```(\w*)\n(.*?)^```$/gms)].flatMap(([, language, body]): Step[] => {
    if (language === "console") return commands(body);
    if (language === "diff") return edits(body);
    const [, file, rest] = /^(?:\/\/|#) ([\w./-]+\.\w+)\n(.*)/s.exec(body) ?? [];
    return file ? [{ kind: "write", file, text: rest }] : [];
  });
}

function commands(body: string): Step[] {
  return body.split(/^(?=\$ |\^C$)/m).map((part) => {
    const [first, ...prints] = part.replaceAll("\\\n", "").trimEnd().split("\n");
    return first === "^C" ? { kind: "interrupt" } : { kind: "run", command: first.slice(2), prints };
  });
}

function edits(body: string): Step[] {
  const [, file, changes] = /^--- (\S+)\n(.*)/s.exec(body) ?? [];
  return (changes?.split(/^@@.*\n/m) ?? []).map((change) => {
    const without = (lines: RegExp) => change.replace(lines, "").replace(/^[-+ ]/gm, "");
    return { kind: "edit", file, before: without(/^\+.*\n/gm), after: without(/^-.*\n/gm) };
  });
}

/** Takes the steps in a project's folder. `cd` lasts from one step to the next. */
export async function runSteps(project: Project, steps: Step[]) {
  // `npx weaver` must fail, rather than fetch some other package, if the page forgot to install this one.
  const env = { ...project.env, npm_config_yes: "false" };
  let folder = ".";
  const left: ReturnType<typeof launch>[] = [];
  const interrupt = async () => {
    for (const { child, done } of left.splice(0)) {
      if (child.exitCode === null) process.kill(-(child.pid as number), "SIGINT");
      await done;
    }
  };
  onTestFinished(interrupt, 60_000);

  for (const step of steps) {
    if (step.kind === "interrupt") await interrupt();
    else if (step.kind === "write") project.write({ [path.join(folder, step.file)]: step.text });
    else if (step.kind === "edit") {
      const file = path.join(folder, step.file);
      const parts = project.read(file).split(step.before);
      expect(parts, `${file} must contain this once:\n${step.before}`).toHaveLength(2);
      project.write({ [file]: parts.join(step.after) });
    } else if (/^cd \S+$/.test(step.command)) folder = path.join(folder, step.command.slice(3));
    else {
      const started = launch("bash", ["-c", step.command], {
        cwd: project.path(folder),
        env,
        detached: true,
      });
      left.push(started);
      const expectOutput = () => {
        for (const line of step.prints) expect(started.output(), step.command).toMatch(pattern(line));
      };
      if (step.command.endsWith("# leave it running")) await vi.waitFor(expectOutput, 60_000);
      else {
        const { code, all } = await started.done;
        left.pop();
        expect(code, `${step.command}\n${all}`).toBe(step.command.endsWith("# it fails") ? 1 : 0);
        expectOutput();
      }
    }
  }
  await interrupt();
}

/** Columns may be wider or narrower than on the page. */
function pattern(line: string) {
  const literal = line.trim().replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  return new RegExp(literal.replace(/ +/g, " +").replaceAll("…", ".*"));
}

/** Fails unless all the TypeScript in a project passes `tsc --strict`. */
export async function typeCheck(project: Project, options = {}, folder = ".") {
  const strict = { strict: true, module: "nodenext", target: "es2023", lib: ["esnext"], types: ["node"] };
  const compilerOptions = { ...strict, skipLibCheck: true, noEmit: true, ...options };
  const config = path.join(folder, "tsconfig.strict.json");
  project.write({ [config]: JSON.stringify({ compilerOptions }) });
  await succeed(process.execPath, [
    path.join(REPO, "node_modules/typescript/bin/tsc"),
    "-p",
    project.path(config),
  ]);
}
