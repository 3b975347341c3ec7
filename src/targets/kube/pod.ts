// The constants and settings that an image, its manifests and the pods' main program share.

import { ENTRY_SCRIPTS, PACKAGE_IN_ARTIFACT } from "../../component/entry-scripts.js";
import type { Group } from "../../config/placement.js";

export const ARTIFACT_DIR = "/weaver";
export const KEYS_DIR = "/etc/weaver";
export const HOME_DIR = "/var/lib/weaver";
/** Where a singleton's volume is mounted. */
export const DATA_DIR = `${HOME_DIR}/data`;
export const POD_MAIN = `${ARTIFACT_DIR}/${PACKAGE_IN_ARTIFACT}/${ENTRY_SCRIPTS.pod}`;
export const JOB_WAIT_MAIN = `${ARTIFACT_DIR}/${PACKAGE_IN_ARTIFACT}/${ENTRY_SCRIPTS.jobWait}`;
export const USER_ID = 65532;

export const PORTS = { calls: 7001, peers: 7002, probes: 7003, metrics: 7004 } as const;
export const FIRST_LISTENER_PORT = 8080;
export const PROBES = { startup: "/startupz", readiness: "/readyz", liveness: "/livez" } as const;

/** The files of a group's Secret. */
export const KEY_FILES = {
  ca: "ca.crt",
  certificate: "tls.crt",
  key: "tls.key",
  config: "weaver.toml",
} as const;

/** The Secret has this file too, under `--env`. */
export const OVERLAY_FILE = "overlay.toml";

/** The folder and the key of the ConfigMap that exists once a release can no longer be called off. */
export const ACTIVE_DIR = `${HOME_DIR}/release`;
export const ACTIVE_FILE = "active";

/** The API credentials of the init container that waits for a Job. */
export const TOKEN_DIR = "/var/run/weaver";
export const TOKEN_FILES = { token: "token", ca: "ca.crt", namespace: "namespace" } as const;

/** That container's argument, as JSON. */
export interface JobWait {
  readonly job: string;
  readonly timeoutMs: number;
}

/**
 * How long a terminating pod keeps serving. It gets new connections until every node has learned that it is
 * terminating, and Kubernetes does not wait for that.
 */
export const SHUTDOWN_DELAY_MS = 5000;

/** The variable WEAVER_POD, as JSON. */
export interface PodSettings {
  readonly target: string;
  readonly version: string;
  /** The release's id. */
  readonly release: string;
  /** Set in a Job's pod: the component to migrate. */
  readonly migrate?: string;
  /** The config file's name, for errors. */
  readonly config: string;
  /** The name of the config's overlay, if it has one. */
  readonly overlay?: string | undefined;
  readonly group: Group;
  /** Off where a service mesh secures calls itself. */
  readonly mtls: boolean;
  readonly ports: Readonly<Record<string, number>>;
  /** The headless Services of this pod's group and of the groups that it calls. */
  readonly services: readonly { readonly name: string; readonly components: readonly string[] }[];
}
