export const TARGETS = ["single", "multi", "ssh", "kube", "gke"] as const;
export type Target = (typeof TARGETS)[number];
