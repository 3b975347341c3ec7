// The [ssh] section. It is read on the deploying machine, with its variables.
import { isIP } from "node:net";
import { homedir } from "node:os";
import path from "node:path";
import { suggest, UserError } from "../../component/user-error.js";
import type { ConfigValue } from "../../config/config-value.js";
import { displayPath } from "../../config/project.js";
import { readTextFile } from "../../config/text-file.js";

/** `user@host:port`, where user and port may be left out, and an IPv6 address with a port is in brackets. */
const HOST =
  /^(?:ssh:\/\/)?(\w[\w.+@-]*@)?(?:(\w[\w.-]*|\[[\da-f:.]+\])(?::(\d{1,5}))?|([\da-f]*:[\da-f:.]+))$/i;

export interface SshConfig {
  readonly hosts: readonly string[];
  /**
   * The IP address at which the other hosts reach a host, if it differs from the address that ssh connects
   * to.
   */
  readonly addresses: ReadonlyMap<string, string>;
  /** These three are paths on the hosts. A relative path starts from the user's home. */
  readonly node: string;
  readonly dir: string;
  readonly envFile: string | undefined;
  /** More arguments for ssh. */
  readonly options: readonly string[];
}

/** The ssh arguments for a host, or undefined if `name` is not a valid host. */
export function destinationOf(name: string): string[] | undefined {
  const [whole, user = "", host, port, ipv6] = HOST.exec(name) ?? [];
  if (!whole || (ipv6 && !isIP(ipv6)) || (port && !(Number(port) > 0 && Number(port) < 65536)))
    return undefined;
  // In an ssh:// URL, ssh refuses an IPv6 address and a user with an "@", and reads "+" as a space.
  return [...(port ? ["-p", port] : []), "--", user + (ipv6 ?? host?.replace(/^\[|\]$/g, ""))];
}

/** A host without its user and port, as it is written in a URL. */
export function hostnameOf(name: string): string {
  const [, , host, , ipv6] = HOST.exec(name) ?? [];
  return ipv6 ? `[${ipv6}]` : (host ?? name);
}

/** Reads a file with a host on each line, as in Go's Service Weaver. */
function readLocations(value: ConfigValue, root: string): [name: string, place: string][] {
  const file = path.resolve(root, value.string("a file's path").replace(/^~(?=[\\/])/, homedir));
  const label = displayPath(file);
  const lines = readTextFile(file, label).split(/\r\n?|\n/);
  return lines.flatMap((line, index): [string, string][] => {
    // Remove comments, invisible format characters and DOS's end-of-file mark.
    const name = line.replace(/#.*|\p{Cf}|\cZ$/gu, "").trim();
    return name === "" ? [] : [[name, `${label}:${index + 1}`]];
  });
}

function readHosts(section: ConfigValue, root: string): string[] {
  // An overlay's hosts replace the config's, whichever of the two keys each uses.
  const tables = section.layers.map((layer) => layer.table());
  const table = tables.findLast((keys) => keys.has("hosts") || keys.has("locations"));
  const [list, file] = [table?.get("hosts"), table?.get("locations")];
  if (list && file) file.fail("[ssh] has both hosts and locations. Remove one.");
  const listed = list?.list('a list, such as ["a.example.com", "deploy@b.example.com"]');
  const entries = file
    ? readLocations(file, root)
    : (listed ?? []).map((value) => [value.string().trim(), value.location]);
  if (entries.length === 0) {
    (file ?? list ?? section).fail(
      file
        ? `${file.string()} names no host. Write one on each line.`
        : '[ssh] names no host. Add hosts = ["a.example.com", "b.example.com"] under [ssh].',
    );
  }
  const seen = new Set<string>();
  return entries.map(([name = "", place]) => {
    if (!destinationOf(name)) {
      throw new UserError(
        `${place}: ${JSON.stringify(name)} is not a host. Write one ${file ? "on each line" : "in each string"}, as host, user@host or user@host:port.`,
      );
    }
    if (seen.has(name)) throw new UserError(`${place}: ${name} is listed twice. Remove one.`);
    seen.add(name);
    return name;
  });
}

export function checkHostListed(value: ConfigValue, name: string, hosts: readonly string[]): string {
  return hosts.includes(name)
    ? name
    : value.fail(`${JSON.stringify(name)} is not one of the hosts. ${suggest(name, hosts)}`);
}

export function readSshConfig(document: ConfigValue, root: string): SshConfig {
  const section = document.child("ssh");
  const table = section.table();
  const hosts = readHosts(section, root);
  const remotePath = (key: string): string | undefined => {
    const value = table.get(key);
    const text = value?.string("a path on the hosts").replace(/^~\//, "./");
    if (text !== undefined && !/^[^\p{Cc}\\~-][^\p{Cc}\\]*$/u.test(text))
      value?.fail(`${value.name} must be a path on the hosts.`);
    return text;
  };
  // The config's addresses may be those of hosts that its overlay has replaced.
  const inherited = section.layers
    .slice(0, -1)
    .flatMap((layer) => [...layer.child("addresses").table().keys()]);
  const given = [...section.child("addresses").table()].filter(
    ([name]) => hosts.includes(name) || !inherited.includes(name),
  );
  const addresses = given.map(([name, value]): [string, string] => {
    const address = value.string(
      'an IP address. Put a host with a dot in quotes: "a.example.com" = "10.0.0.1"',
    );
    if (!isIP(address)) value.fail(`${value.name} must be an IP address of that host, such as "10.0.0.1".`);
    return [checkHostListed(value, name, hosts), address];
  });
  return {
    hosts,
    addresses: new Map(addresses),
    node: remotePath("node") ?? "node",
    dir: remotePath("dir") ?? ".local/share/weaver-ts",
    envFile: remotePath("env_file"),
    options: (table.get("options")?.list() ?? []).map((value) => value.string()),
  };
}
