import { spawnSync } from "node:child_process";

function ps(field: string, pid: number) {
  return spawnSync("ps", ["-o", `${field}=`, "-p", String(pid)]).stdout.toString();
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
