import { spawnSync } from "node:child_process";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";

const STATUS_LINES = { rss: /^VmRSS:\s*(\d+)/m, stat: /^State:\s*(\S)/m };

/** What `ps` prints, or "" for a process that is gone. A small Linux has no `ps`. */
function ps(field: keyof typeof STATUS_LINES, pid: number) {
  if (process.platform !== "linux")
    return spawnSync("ps", ["-o", `${field}=`, "-p", String(pid)]).stdout.toString();
  try {
    return STATUS_LINES[field].exec(readFileSync(`/proc/${pid}/status`, "utf8"))?.[1] ?? "";
  } catch (error) {
    if (error.code === "ENOENT" || error.code === "ESRCH") return "";
    throw error;
  }
}

export function residentBytes(pid: number) {
  return 1024 * Number(ps("rss", pid));
}

/** Whether a process is running. One that has ended and waits to be reaped is not. */
export function isAlive(pid: number) {
  return /^\s*[^Z\s]/.test(ps("stat", pid));
}

/** The process ids in a deployment's status: of one component, or of all replicas. */
export function pidsOf(status, component?: string): number[] {
  const replicas = component
    ? status.components.find(({ name }) => name === component).replicas
    : [...status.components.flatMap(({ replicas }) => replicas), ...status.gateway];
  return [...new Set<number>(replicas.map(({ pid }) => pid))];
}

/** Where a process listens, as options for `net.connect`. Linux only. */
export function listeningAt(pid: number) {
  const open = readdirSync(`/proc/${pid}/fd`).map((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return "closed since";
    }
  });
  const rows = (table: string, inodeColumn: number) =>
    readFileSync(`/proc/net/${table}`, "utf8")
      .split("\n")
      .map((line) => line.trim().split(/\s+/))
      .filter((row) => open.includes(`socket:[${row[inodeColumn]}]`));
  const [LISTEN, ACCEPTS] = ["0A", "00010000"];
  const tcp = rows("tcp", 9).filter((row) => row[3] === LISTEN);
  const unix = rows("unix", 6).filter((row) => row[3] === ACCEPTS);
  return [
    ...tcp.map((row) => ({ host: "127.0.0.1", port: Number.parseInt(row[1].split(":")[1], 16) })),
    ...unix.map((row) => ({ path: row[7] })),
  ];
}
