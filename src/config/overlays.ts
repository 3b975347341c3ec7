// An overlay is the file of one environment: `--env staging` merges weaver.staging.toml over weaver.toml.
import { readdirSync } from "node:fs";
import path from "node:path";

export const ENV_NAME = /^[\p{L}\p{N}_][\p{L}\p{M}\p{N}_-]*$/u;

export function overlayFile(config: string, env: string): string {
  return `${config.replace(/\.toml$/, "")}.${env}.toml`;
}

/** The config and the environment that a file would be the overlay of, going by its name. */
export function splitOverlayFile(file: string): { config: string; env: string } | undefined {
  const [, stem, env = ""] = /^(.+)\.([^.]+)\.toml$/.exec(file) ?? [];
  return ENV_NAME.test(env) ? { config: `${stem}.toml`, env } : undefined;
}

/** The names of the environments that have an overlay beside `config`. */
export function environmentsOf(config: string): string[] {
  const dir = path.dirname(config);
  return readdirSync(dir)
    .sort()
    .flatMap((name) => {
      const env = splitOverlayFile(name)?.env;
      return env && overlayFile(config, env) === path.join(dir, name) ? env : [];
    });
}
