// A release as Kubernetes objects. Most objects have the release's id in their name, so that a new release
// runs beside the previous release. Two kinds keep their name, and updating them switches releases: a
// listener's Service and Ingress, and a singleton's StatefulSet. The fixed name ensures that a singleton
// never runs twice.

import type { DeploymentSpec, StatefulSetSpec } from "kubernetes-types/apps/v1";
import type { HorizontalPodAutoscalerSpec, MetricTarget } from "kubernetes-types/autoscaling/v2";
import type { PersistentVolumeClaimSpec, PodTemplateSpec } from "kubernetes-types/core/v1";
import type { PodDisruptionBudgetSpec } from "kubernetes-types/policy/v1";
import type { Group } from "../../config/placement.js";
import type { Identity } from "../../grpc/identity.js";
import { expiryOf } from "../../release/identities.js";
import type { Release } from "../../release/release.js";
import type { GroupConfig } from "./kube-config.js";
import { afterJobs, jobReaderRole, type MigrationJob, migrationJobs } from "./migration-jobs.js";
import { ANNOTATIONS, label } from "./names.js";
import { headlessService, networkPolicy, serviceAndIngress } from "./network-objects.js";
import type { ManifestInput, ObjectBody } from "./object-factory.js";
import { ObjectFactory } from "./object-factory.js";
import { ANNOTATION_FORMAT, type GroupAnnotation, type KubeObject } from "./objects.js";
import { ACTIVE_FILE, KEY_FILES, OVERLAY_FILE, PORTS, type PodSettings } from "./pod.js";
import { DATA_VOLUME, type PodOptions, podSpec } from "./pod-spec.js";

export interface Manifests {
  /** The Secrets. Nothing else holds a key or the config's text. */
  readonly keys: KubeObject[];
  /** In the order in which they run. The GitOps files also have the rights to read the Jobs. */
  readonly migrations: readonly MigrationJob[];
  readonly jobReaderRole: KubeObject[];
  /** The objects that exist beside those of another release. */
  readonly workloads: KubeObject[];
  /**
   * These two lists replace another release's objects: the singletons' objects, and the listeners' Services
   * and Ingresses.
   */
  readonly singletons: KubeObject[];
  readonly listenerObjects: KubeObject[];
  /** The ConfigMap that commits the release. Its pods start their `onActive` work once it exists. */
  readonly activation: KubeObject;
}

export function manifestsOf(input: ManifestInput): Manifests {
  const factory = new ObjectFactory(input);
  const builder = new WorkloadBuilder(factory);
  const { groups } = input.release;
  const [singletons, scaled] = [
    groups.filter((group) => group.singleton),
    groups.filter((group) => !group.singleton),
  ];
  return {
    keys: groups.map((group) => builder.secret(group)),
    migrations: builder.jobs,
    jobReaderRole: jobReaderRole(factory, builder.jobs),
    workloads: [
      ...groups.flatMap((group) => [networkPolicy(factory, group), builder.disruptionBudget(group)]),
      ...scaled.flatMap((group) => [
        headlessService(factory, group),
        builder.deployment(group),
        builder.autoscaler(group),
      ]),
    ],
    singletons: singletons.flatMap((group) => [headlessService(factory, group), builder.statefulSet(group)]),
    listenerObjects: [...input.config.listeners].flatMap(([name, listener]) =>
      serviceAndIngress(factory, name, listener),
    ),
    activation: builder.activation,
  };
}

/** Builds the objects that run a group, and its Secret. */
class WorkloadBuilder {
  readonly activation: KubeObject;
  readonly jobs: readonly MigrationJob[];
  private readonly input: ManifestInput;
  private readonly release: Release;

  constructor(private readonly factory: ObjectFactory) {
    this.input = factory.input;
    this.release = factory.release;
    const name = label([this.release.app, "active"], this.input.id);
    this.activation = factory.object("v1", "ConfigMap", name, undefined, { data: { [ACTIVE_FILE]: "true" } });
    this.jobs = migrationJobs(factory, (group) => this.podOptions(group));
  }

  secret(group: Group): KubeObject {
    const { text, overlay } = this.release.source;
    const files = { ...this.identityOf(group), config: text };
    const data = Object.entries(KEY_FILES).map(([key, file]) => [
      file,
      Buffer.from(files[key as keyof typeof KEY_FILES]).toString("base64"),
    ]);
    if (overlay) data.push([OVERLAY_FILE, Buffer.from(overlay.text).toString("base64")]);
    // Immutable, because if the keys changed under the same name, new pods could not talk to running pods.
    const rest: ObjectBody<"Secret"> = {
      type: "kubernetes.io/tls",
      immutable: true,
      data: Object.fromEntries(data),
    };
    return this.factory.object("v1", "Secret", this.factory.nameWithRelease(group), group, rest);
  }

  deployment(group: Group): KubeObject {
    const spec: DeploymentSpec = {
      replicas: this.input.replicas?.get(group.name),
      selector: { matchLabels: this.factory.selector(group) },
      template: this.template(group),
    };
    return this.factory.object(
      "apps/v1",
      "Deployment",
      this.factory.nameOf(group),
      group,
      { spec },
      this.groupAnnotation(group),
    );
  }

  statefulSet(group: Group): KubeObject {
    const claim: PersistentVolumeClaimSpec = {
      accessModes: ["ReadWriteOnce"],
      storageClassName: this.input.config.storageClass,
      resources: { requests: { storage: this.configOf(group).storage } },
    };
    const spec: StatefulSetSpec = {
      replicas: 1,
      serviceName: this.factory.nameOf(group),
      // The default would not replace a pod that never became ready.
      podManagementPolicy: "Parallel",
      selector: { matchLabels: this.factory.stableSelector(group) },
      template: this.template(group),
      volumeClaimTemplates: [{ metadata: { name: DATA_VOLUME }, spec: claim }],
    };
    return this.factory.object(
      "apps/v1",
      "StatefulSet",
      this.factory.nameOf(group),
      group,
      { spec },
      this.groupAnnotation(group),
    );
  }

  autoscaler(group: Group): KubeObject {
    const { minReplicas, maxReplicas, targetCpu } = this.configOf(group);
    const name = this.factory.nameOf(group);
    const target: MetricTarget = { type: "Utilization", averageUtilization: targetCpu };
    const spec: HorizontalPodAutoscalerSpec = {
      scaleTargetRef: { apiVersion: "apps/v1", kind: "Deployment", name },
      minReplicas,
      maxReplicas,
      metrics: [{ type: "Resource", resource: { name: "cpu", target } }],
    };
    return this.factory.object("autoscaling/v2", "HorizontalPodAutoscaler", name, group, { spec });
  }

  disruptionBudget(group: Group): KubeObject {
    const spec: PodDisruptionBudgetSpec = {
      maxUnavailable: 1,
      selector: { matchLabels: this.factory.selector(group) },
    };
    return this.factory.object(
      "policy/v1",
      "PodDisruptionBudget",
      this.factory.nameWithRelease(group),
      group,
      { spec },
    );
  }

  private template(group: Group): PodTemplateSpec {
    const annotations = { "prometheus.io/scrape": "true", "prometheus.io/port": String(PORTS.metrics) };
    return {
      metadata: { labels: { ...this.factory.labels(group), ...this.factory.selector(group) }, annotations },
      spec: afterJobs(podSpec(this.podOptions(group)), this.jobs, this.input),
    };
  }

  private podOptions(group: Group): PodOptions {
    const { release, config, image, id } = this.input;
    const { target, version, source, mtls } = release;
    const services = this.factory.calleesOf(group).map((callee) => ({
      name: this.factory.nameOf(callee),
      components: callee.components,
    }));
    const settings: PodSettings = {
      target: target.name,
      version,
      release: id,
      config: source.label,
      overlay: source.overlay?.label,
      group,
      mtls,
      ports: this.factory.portsOf(group),
      services,
    };
    return {
      release,
      config,
      settings,
      image,
      secret: this.factory.nameWithRelease(group),
      activation: this.activation.metadata.name,
      selector: this.factory.selector(group),
    };
  }

  private groupAnnotation(group: Group): Record<string, string> {
    const annotation: GroupAnnotation = {
      format: ANNOTATION_FORMAT,
      version: this.release.version,
      name: group.name,
      refs: Object.fromEntries(group.components.map((name) => [name, this.release.graph.get(name) ?? []])),
      singletons: this.factory.singletonsOf(group),
      certificatesExpireAt: expiryOf(this.identityOf(group)),
    };
    return { [ANNOTATIONS.group]: JSON.stringify(annotation) };
  }

  private identityOf({ name }: Group): Identity {
    return this.input.identities[name] as Identity;
  }

  private configOf({ name }: Group): GroupConfig {
    return this.input.config.groups.get(name) as GroupConfig;
  }
}
