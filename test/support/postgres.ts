// A PostgreSQL server of the test's own, in a temporary folder.
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import path from "node:path";
import { expect, vi } from "vitest";
import { freePort, succeed } from "./programs.js";
import { launch } from "./project.js";

/** Debian keeps the server's programs off the PATH. */
const DEBIAN = "/usr/lib/postgresql";

function program(name: string) {
  const versions = existsSync(DEBIAN) ? readdirSync(DEBIAN) : [];
  return versions.map((version) => path.join(DEBIAN, version, "bin", name)).find(existsSync) ?? name;
}

/** PostgreSQL refuses to run as root. */
async function unprivileged(dir: string) {
  if (process.getuid?.() !== 0) return {};
  const uid = Number(await succeed("id", ["-u", "nobody"]));
  const gid = Number(await succeed("id", ["-g", "nobody"]));
  chownSync(dir, uid, gid);
  return { uid, gid };
}

export async function startPostgres() {
  const dir = mkdtempSync(path.join(tmpdir(), "weaver-postgres-"));
  const options = { cwd: dir, ...(await unprivileged(dir)) };
  await succeed(program("initdb"), ["-D", dir, "-U", "postgres", "--auth=trust", "--no-sync"], options);
  const port = String(await freePort());
  const server = launch(program("postgres"), ["-D", dir, "-h", "127.0.0.1", "-p", port, "-k", dir], options);
  await vi.waitFor(() => expect(server.output()).toContain("ready to accept connections"), 60_000);
  return {
    url: (database = "postgres") => `postgres://postgres@127.0.0.1:${port}/${database}`,
    async stop() {
      server.child.kill("SIGINT");
      await server.done;
      rmSync(dir, { recursive: true, force: true });
    },
  };
}
