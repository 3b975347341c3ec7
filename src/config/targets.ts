export const TARGETS = ["single", "multi", "ssh", "kube", "gke"] as const;
export type Target = (typeof TARGETS)[number];

const KUBE_KEYS = [
  "repo",
  "image",
  "base_image",
  "platform",
  "builder",
  "namespace",
  "service_account",
  "secrets",
  "mounts",
  "resources",
  "groups",
  "storage",
  "storage_class",
  "ingress_class",
  "deploy_timeout",
];

/** The keys that only one target's section has. That target's own code reads them. */
export const TARGET_KEYS: Record<Target, readonly string[]> = {
  single: [],
  multi: [],
  ssh: ["hosts", "locations", "addresses", "pin", "node", "dir", "env_file", "options"],
  kube: [...KUBE_KEYS, "context"],
  gke: [...KUBE_KEYS, "regions", "project"],
};

/** Whether a target gives its listeners' addresses itself, and reads other keys for them. */
export function isKubernetes(target: Target): boolean {
  return target === "kube" || target === "gke";
}

/** Whether a target runs on other machines than the one that has the command. */
export function isRemote(target: string | undefined): boolean {
  return target === "ssh" || target === "kube" || target === "gke";
}
