// A deploy over ssh. Every possible check runs on every host before any host starts anything. Then each
// host gets its groups, and the hosts go through the rollout's steps together (mesh/agreement.ts).
import { isIP } from "node:net";
import path from "node:path";
import { messageOf, throwProblems, UserError } from "../../component/user-error.js";
import { appTableFor, replicaTables } from "../../config/config.js";
import { byComponent, type Group } from "../../config/placement.js";
import { GATEWAY } from "../../config/system-components.js";
import { oncePerVariable } from "../../config/variables.js";
import type { AppSources } from "../../generate/job.js";
import type { Identity } from "../../grpc/identity.js";
import { checkAddons } from "../../release/artifact/addons.js";
import type { PlanParameters } from "../../release/artifact/installed.js";
import { expiryOf, issueIdentities } from "../../release/identities.js";
import { makeRelease, type Release } from "../../release/release.js";
import { inScratchDir } from "../../release/scratch-dir.js";
import type { LocalGroup, MeshMember } from "../../replica/plan.js";
import { ROLLOUT_CANCELLED } from "../../supervisor/mesh/agreement.js";
import { SUPERVISOR_IDENTITY } from "../../supervisor/mesh/mesh.js";
import type { Reporter, TargetApp } from "../deploy-target.js";
import { type DeployRecord, RECORD_FORMAT, type SurveyResult } from "./protocol.js";
import { type PlacementConstraints, requiredHostOf, spread } from "./spread.js";
import { checkHostListed, type SshConfig } from "./ssh-config.js";
import { type HostInfo, HostUnreachable, SshHost } from "./ssh-host.js";

export interface SurveyedHost extends SurveyResult {
  readonly host: SshHost;
}

type MemberHost = SurveyedHost & { readonly member: MeshMember };

export function latestRecord(surveys: readonly SurveyResult[]): DeployRecord | undefined {
  return surveys.flatMap(({ record }) => record ?? []).sort((a, b) => b.time - a.time)[0];
}

/**
 * Like `Promise.all`, but waits for every promise, and then reports all failures followed by `consequence`.
 */
async function allOrReport<T>(work: readonly Promise<T>[], consequence: string): Promise<T[]> {
  const outcomes = await Promise.allSettled(work);
  const errors = outcomes.flatMap((outcome) => (outcome.status === "rejected" ? [outcome.reason] : []));
  for (const error of errors) if (!(error instanceof UserError)) throw error;
  if (errors.length > 0) throwProblems([...oncePerVariable(errors.map(messageOf)), consequence]);
  return Promise.all(work);
}

export class SshDeploy {
  private readonly opened: SshHost[] = [];

  constructor(
    private readonly app: TargetApp,
    private readonly config: SshConfig,
    private readonly reporter: Reporter,
  ) {}

  /** Resolves to the state of each host after the deploy. */
  async run(sources: AppSources, signal: AbortSignal): Promise<SurveyedHost[]> {
    const close = (): Promise<unknown> => Promise.all(this.opened.map((host) => host.close()));
    signal.addEventListener("abort", close);
    try {
      const [release, memberHosts] = await inScratchDir((dir) =>
        this.distributeRelease(path.join(dir, "artifact"), sources),
      );
      signal.throwIfAborted();
      return await this.rollOut(release, memberHosts);
    } catch (error) {
      if (!signal.aborted) throw error;
      throw new UserError(
        'The deploy was interrupted. The hosts settle on one version by themselves: see "weaver status".',
      );
    } finally {
      await close();
    }
  }

  private open(name: string): SshHost {
    const host = new SshHost(name, this.app.app, this.config);
    this.opened.push(host);
    return host;
  }

  /**
   * Builds the release and copies it to every host, including hosts of the last deploy that are no longer
   * listed.
   */
  private async distributeRelease(dir: string, sources: AppSources): Promise<[Release, MemberHost[]]> {
    const { progress, note } = this.reporter;
    const unchanged = "Nothing was changed.";
    progress(`Checking ${this.config.hosts.join(", ")}`);
    const hosts = this.config.hosts.map((name) => this.open(name));
    const hostInfos = await allOrReport(
      hosts.map((host) => host.probe()),
      unchanged,
    );
    progress("Packing the app");
    const release = await makeRelease(sources, { target: "ssh", dir, note });
    if (!release.mtls) {
      appTableFor(this.app.document, "ssh")
        .get("mtls")
        ?.fail("calls between hosts always use mutual TLS. Add mtls = true under [ssh].");
    }
    progress(`Copying version ${release.version} to the hosts`);
    const memberHosts = await allOrReport(
      hosts.map((host, index) => this.setUpHost(host, hostInfos[index] as HostInfo, release)),
      unchanged,
    );
    for (const peer of memberHosts) {
      const duplicate = memberHosts.find(
        ({ id, member }) => id === peer.id || member.host === peer.member.host,
      ) as MemberHost;
      if (duplicate === peer) continue;
      const both = `${duplicate.host.name} and ${peer.host.name}`;
      throw new UserError(
        duplicate.id === peer.id
          ? `${both} have the same file ${this.config.dir}/host-id. If they are one host, remove one. If they share a disk, set dir under [ssh] to a local folder. If one is a clone, delete the file there.`
          : `${both} are both reached at ${peer.member.host}. Give each one's own IP address under [ssh] addresses.`,
      );
    }
    const former = (latestRecord(memberHosts)?.hosts ?? []).filter(
      (name) => !this.config.hosts.includes(name),
    );
    const removedHosts = former.map(async (name): Promise<MemberHost[]> => {
      const host = this.open(name);
      try {
        const peer = await this.setUpHost(host, await host.probe(), release);
        return peer.status && !memberHosts.some(({ id }) => id === peer.id) ? [peer] : [];
      } catch (error) {
        note(`${name} is no longer listed, and was left as it is. ${messageOf(error)}`);
        return [];
      }
    });
    return [release, [...memberHosts, ...(await Promise.all(removedHosts)).flat()]];
  }

  private async setUpHost(host: SshHost, info: HostInfo, { artifact }: Release): Promise<MemberHost> {
    const { name } = host;
    checkAddons(artifact.addons, info, name);
    const address = this.config.addresses.get(name) ?? info.address ?? "";
    if (!isIP(address))
      throw new UserError(`${name} does not say what its IP address is. Give it under [ssh] addresses.`);
    await host.ship(artifact, info);
    host.connect((entry) => this.reporter.log({ ...entry, host: name }), artifact.hash);
    const survey = await host.call("survey");
    if (survey.status && survey.status.state !== "running") {
      throw new UserError(
        `${name}: the app is ${survey.status.state} there. Deploy again when that has ended, or run "weaver stop".`,
      );
    }
    return { ...survey, host, member: { name, host: address, port: await host.call("freePort", address) } };
  }

  private async rollOut(release: Release, memberHosts: readonly MemberHost[]): Promise<SurveyedHost[]> {
    const { hosts, envFile } = this.config;
    const groupsByHost = spread(
      release.groups.map((group) => this.placementConstraints(group, release, memberHosts)),
      hosts,
    );
    const identities = await issueIdentities([...release.groups, { name: SUPERVISOR_IDENTITY }]);
    const prepare = ({ host, member }: MemberHost): Promise<void> => {
      const localGroups = groupsByHost.get(host.name) ?? [];
      const parameters: PlanParameters = {
        target: "ssh",
        version: release.version,
        source: release.source,
        localGroups,
        identities: Object.fromEntries(
          [...localGroups, { name: SUPERVISOR_IDENTITY }].map(({ name }) => [
            name,
            identities[name] as Identity,
          ]),
        ),
        network: { host: member.host },
        mesh: { self: member, members: memberHosts.map((peer) => peer.member) },
      };
      return host.call("prepare", { parameters, envFile });
    };
    await allOrReport(memberHosts.map(prepare), "Nothing was changed.");
    this.reporter.progress(`Starting version ${release.version}`);
    const switched = await this.switchOver(memberHosts, release);
    const record = recordOf(release, groupsByHost, expiryOf(identities[SUPERVISOR_IDENTITY] as Identity));
    const finish = async ({ host }: MemberHost): Promise<SurveyedHost[]> => {
      if (!groupsByHost.has(host.name)) await host.call("stop", false);
      await host.call("recordDeploy", record);
      return groupsByHost.has(host.name) ? [{ ...(await host.call("survey")), host }] : [];
    };
    return (
      await allOrReport(switched.map(finish), `Version ${release.version} serves all the same.`)
    ).flat();
  }

  /** Resolves to the hosts that are known to have switched. Fails if there are none. */
  private async switchOver(memberHosts: readonly MemberHost[], { version }: Release): Promise<MemberHost[]> {
    const outcomes = await Promise.allSettled(memberHosts.map(({ host }) => host.call("deploy")));
    const errors = outcomes.flatMap((outcome) =>
      outcome.status === "rejected" ? [outcome.reason as Error] : [],
    );
    if (errors.length < memberHosts.length) {
      for (const { message } of errors)
        this.reporter.incomplete(`${message}\nThe other hosts have switched to version ${version}.`);
      return memberHosts.filter((_, index) => outcomes[index]?.status === "fulfilled");
    }
    const causes = errors.filter(({ message }) => !message.includes(ROLLOUT_CANCELLED));
    const lost = errors.some((error) => error instanceof HostUnreachable);
    const shown = (causes.length > 0 ? causes : errors).flatMap(({ message }) => message.split("\n"));
    // Every host's error ends with the same line about its state. Keep only the last copy of a repeated
    // line.
    const lines = [...new Set(shown.toReversed())].reverse();
    const lostHostAdvice =
      'A host that was lost follows the others when it reaches them. See "weaver status".';
    throw new UserError([...lines, ...(lost ? [lostHostAdvice] : [])].join("\n"));
  }

  private placementConstraints(
    group: Group,
    release: Release,
    memberHosts: readonly MemberHost[],
  ): PlacementConstraints {
    const { hosts } = this.config;
    const names = [...new Set([...release.graph.keys(), GATEWAY])];
    const { layers } = this.app.document.child("ssh").child("pin");
    const pins = new Map(layers.flatMap((layer) => byComponent(layer.table(), names)));
    const running = (component: string): string[] =>
      memberHosts.flatMap(({ host, status }) => {
        const replicas =
          component === GATEWAY
            ? status?.gateway
            : status?.components.find(({ name }) => name === component)?.replicas;
        return replicas?.length ? host.name : [];
      });
    for (const [name, value] of pins) {
      if (!release.singletons.includes(name))
        value.fail(`${name} is not in singletons, and only those can be pinned.`);
    }
    if (!group.singleton) {
      if (![...release.listeners.values()].some((owner) => group.components.includes(owner)))
        return { group };
      // Unless the config sets `replicas`, run the listener on every host, so that a load balancer can list
      // them all.
      const hasReplicaCount = replicaTables(this.app.document, "ssh")
        .flatMap((layer) => byComponent(layer.table(), names))
        .some(([name]) => group.components.includes(name));
      const replicas = hasReplicaCount ? group.replicas : Math.max(group.replicas, hosts.length);
      return { group: { ...group, replicas }, preferredHosts: group.components.flatMap(running) };
    }
    const requiredHosts = group.components
      .filter((name) => release.singletons.includes(name))
      .flatMap((name) => {
        const pin = pins.get(name);
        const runsOn = running(name);
        const location = {
          pinned: pin && checkHostListed(pin, pin.string(), hosts),
          running: runsOn.length === 1 ? runsOn[0] : undefined,
          data: memberHosts.flatMap(({ host, data }) =>
            data.includes(name) && hosts.includes(host.name) ? host.name : [],
          ),
          recorded: latestRecord(memberHosts)?.singletons[name],
        };
        return requiredHostOf(name, location, hosts) ?? [];
      });
    if (new Set(requiredHosts).size < 2) return { group, requiredHost: requiredHosts[0] };
    throw new UserError(
      `The singletons colocated with ${group.name} live on ${requiredHosts.join(" and ")}. Keep them apart, or run "weaver stop", copy their data to one host, and pin them to it under [ssh].`,
    );
  }
}

function recordOf(
  { singletons }: Release,
  groupsByHost: ReadonlyMap<string, LocalGroup[]>,
  certificatesExpireAt: string,
): DeployRecord {
  const placed = [...groupsByHost].flatMap(([host, localGroups]) =>
    localGroups.flatMap(({ components }) => components.map((name) => [name, host])),
  );
  return {
    format: RECORD_FORMAT,
    time: Date.now(),
    hosts: [...groupsByHost.keys()],
    singletons: Object.fromEntries(placed.filter(([name]) => singletons.includes(name as string))),
    certificatesExpireAt,
  };
}
