import { spawnSync } from "node:child_process";

/** Whether a process is running. One that has ended and waits to be reaped is not. */
export function isAlive(pid: number) {
  return /^\s*[^Z\s]/.test(spawnSync("ps", ["-o", "stat=", "-p", String(pid)]).stdout.toString());
}

/** The process ids in a deployment's status: of one component, or of all replicas. */
export function pidsOf(status, component?: string): number[] {
  const replicas = component
    ? status.components.find(({ name }) => name === component).replicas
    : [...status.components.flatMap(({ replicas }) => replicas), ...status.gateway];
  return [...new Set<number>(replicas.map(({ pid }) => pid))];
}
