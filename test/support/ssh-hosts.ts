// Hosts with a real sshd. Each has a user of its own, who can see neither the checkout nor the project.
import { execFileSync } from "node:child_process";
import { chownSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { expect, vi } from "vitest";
import type { Namespace, Network } from "./network.js";
import { type Project, REPO } from "./project.js";

const USER_ID = 4242;
const START = [
  'mount --bind "$1/passwd" /etc/passwd',
  "mount -t tmpfs tmpfs /run",
  "mkdir /run/sshd",
  'mount -t tmpfs tmpfs "$2"',
  'exec /usr/sbin/sshd -D -e -f "$1/sshd_config"',
].join(" && ");

export class SshHosts {
  readonly byName = new Map<string, Namespace>();
  /** The client's config file. */
  readonly config: string;

  constructor(private readonly network: Network) {
    this.config = this.file("ssh_config");
    for (const key of ["user", "host"])
      execFileSync("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", this.file(key)]);
    writeFileSync(this.file("known_hosts"), `* ${readFileSync(this.file("host.pub"))}`);
    this.writeConfig();
  }

  home(name: string) {
    return this.file(`${name}/home dir`);
  }

  /** Starts a host whose file ~/app.env sets LABEL to its name. */
  async add(name: string) {
    const host = this.network.add();
    const [dir, home] = [this.file(name), this.home(name)];
    mkdirSync(home, { recursive: true });
    chownSync(home, USER_ID, USER_ID);
    writeFileSync(path.join(home, "app.env"), `LABEL=${name}\nJOURNAL="${this.file("journal")}"\n`);
    writeFileSync(path.join(home, ".bashrc"), "printf 'Welcome. '\n");
    const user = `deploy:*:${USER_ID}:${USER_ID}::${home}:/bin/bash\n`;
    writeFileSync(path.join(dir, "passwd"), readFileSync("/etc/passwd") + user);
    const settings = [
      `HostKey ${this.file("host")}`,
      `AuthorizedKeysFile ${this.file("user.pub")}`,
      "StrictModes no",
      "PasswordAuthentication no",
      `SetEnv PATH=${path.dirname(process.execPath)}:/usr/bin:/bin`,
    ];
    writeFileSync(path.join(dir, "sshd_config"), `${settings.join("\n")}\n`);
    const { output } = host.start([
      "unshare",
      "--mount",
      "--pid",
      "--fork",
      "--mount-proc",
      "sh",
      "-c",
      START,
      "sh",
      dir,
      REPO,
    ]);
    await vi.waitFor(() => expect(output()).toContain("Server listening"), 60_000);
    this.byName.set(name, host);
    this.writeConfig();
    return host;
  }

  /** Runs a `weaver` command of a project in the hub. */
  weaver(project: Project, ...args: string[]) {
    return this.network.hub.start([process.execPath, project.cli, ...args, "--target", "ssh"], {
      cwd: project.dir,
      env: project.env,
    });
  }

  /** What runs on any host, but for sshd. */
  processes() {
    return [...this.byName.values()].flatMap((host) => host.processes()).filter((line) => !/sshd/.test(line));
  }

  file(name: string) {
    return path.join(this.network.dir, name);
  }

  private writeConfig() {
    const hosts = [...this.byName].map(([name, { ip }]) => `Host ${name} alias-${name}\n  HostName ${ip}\n`);
    const all = `Host *\n  User deploy\n  IdentityFile ${this.file("user")}\n  IdentityAgent none\n  UserKnownHostsFile ${this.file("known_hosts")}\n`;
    writeFileSync(this.config, hosts.join("") + all);
  }
}
