import { expect, test } from "vitest";
import { resolveConfig } from "#src/config/config.js";
import { ConfigValue } from "#src/config/config-value.js";
import { readProject } from "#src/config/project.js";
import { readSettings } from "#src/config/read-settings.js";
import { Program } from "#src/runtime/program.js";
import { readSshConfig } from "#src/targets/ssh/ssh-config.js";
import { TARGETS } from "#src/targets/table.js";
import { fixtureApp } from "../support/fixture.js";
import { CONFIG, project } from "../support/project.js";

const program = Program.of(await fixtureApp("settings"));

function parse(text: string, overlay: string) {
  const source = { label: "weaver.toml", text, overlay: { label: "weaver.staging.toml", text: overlay } };
  return ConfigValue.parse({ ...source, targets: TARGETS }, {});
}

function read(text: string, overlay: string) {
  return resolveConfig(parse(text, overlay), "multi", program.schema.components);
}

function settings(text: string, overlay: string) {
  const { schema, declaration } = program.components.get("bank.Store");
  return readSettings(read(text, overlay), schema, program.schema.types, declaration.config);
}

test("an overlay's settings apply as a target's do, however each file spells them", () => {
  const base = `["bank.Store"]
    source = "\${PRODUCTION_ONLY}"
    poolSize = 4
    tags = ["a", "b"]
    retry = { attempts = 9, backoffMs = 1 }
    cache = { kind = "memory", entries = 5 }`;
  const overlay = `[bank.Store]
    source = "staging"
    pool_size = 2
    tags = ["c"]
    retry.attempts = 1
    cache = { kind = "disk", dir = "/c" }`;
  expect(settings(base, overlay)).toEqual({
    source: "staging",
    poolSize: 2,
    tags: ["c"],
    retry: { attempts: 1, backoffMs: 1 },
    cache: { kind: "disk", dir: "/c" },
  });
});

test("a target's section, merged from both files, overrides the shared sections of both", () => {
  const base = '[multi."bank.Store"]\nsource = "base multi"\npoolSize = 1';
  const overlay = '["bank.Store"]\nsource = "shared"\nverbose = true\n[multi."bank.Store"]\npoolSize = 2';
  expect(settings(base, overlay)).toMatchObject({ source: "base multi", poolSize: 2, verbose: true });
});

test("replicas and limits are overridden group by group, whichever member names the group", () => {
  const base = `[serviceweaver]
    colocate = [["bank.Web", "bank.Store"]]
    replicas = { "bank.Web" = 8 }
    groups."bank.Web" = { call_timeout = "1s", stop_timeout = "2s" }`;
  const overlay = '[serviceweaver]\nreplicas.bank.Store = 1\ngroups.bank.Store.call_timeout = "3s"';
  const { groups, groupLimits } = read(base, overlay);
  expect(groups).toMatchObject([{ components: ["bank.Web", "bank.Store"], replicas: 1 }]);
  expect(groupLimits.get("bank.Web")).toMatchObject({ callTimeoutMs: 3000, stopTimeoutMs: 2000 });
});

test("a listener keeps the keys that the overlay does not set, and an overridden address is not read", () => {
  const base = `[listeners]\nweb = 3000\nadmin = { local_address = "\${UNSET}", affinity = "client-ip" }`;
  const { listeners } = read(base, '[listeners]\nweb.affinity = "client-ip"\nadmin.address = 4000');
  expect(Object.fromEntries(listeners)).toMatchObject({
    web: { port: 3000, affinity: "client-ip" },
    admin: { port: 4000, affinity: "client-ip" },
  });
});

test("an overlay's hosts replace the config's, with their addresses", () => {
  const base = '[ssh]\nlocations = "hosts.txt"\naddresses = { prod = "10.0.0.1" }\nnode = "node22"';
  const config = readSshConfig(parse(base, '[ssh]\nhosts = ["stage"]'), ".");
  expect(config).toMatchObject({ hosts: ["stage"], addresses: new Map(), node: "node22" });
});

const STORE = '["bank.Store"]\nsource = "db"\n';

test.each([
  [STORE, '\n\n["bank.Store"]\npoolSize = "x"', "weaver.staging.toml:4: "],
  [`${STORE}mode = "x"`, '["bank.Store"]\npoolSize = 1', "weaver.toml:3: "],
  [STORE, "\n[serviceweaver]\ncolocat = []", "weaver.staging.toml:3: serviceweaver.colocat is not"],
  ["[serviceweaver]\nrollout = 1", "[serviceweaver]\nmtls = true", "weaver.toml:2: serviceweaver.rollout"],
  [
    "[serviceweaver]\nsingletons = []",
    '[serviceweaver]\nsingletons = [\n"x"]',
    "weaver.staging.toml:3: there",
  ],
  [STORE, "\n[bank.Stor]", "weaver.staging.toml:2: there is no component"],
  [STORE, "\na = ", "weaver.staging.toml:2:5: this is not valid TOML"],
  ["", "\n[bank.Store]", "weaver.staging.toml:2: the required setting source is missing"],
  ["", "", "weaver.toml: the required setting source is missing"],
])("an error names the file and line that have the mistake: %#", (base, overlay, message) => {
  expect(() => settings(base, overlay)).toThrow(message);
});

test("an overlay is found beside its config, may rename the app, and may not choose other code", () => {
  const app = project({
    "src/main.ts": "",
    "weaver.staging.toml": Buffer.from('\ufeff[serviceweaver]\r\nname = "staged"\r\n', "utf16le"),
    "weaver.copy.toml": CONFIG.replace("entry", "binary"),
    "weaver.other.toml": '[serviceweaver]\nentry = "src/other.ts"',
    "eu.toml": CONFIG,
    "eu.test.toml": 'serviceweaver.name = "eu-test"',
  });
  const nameOf = (file, env?) => readProject(app.path(file), TARGETS, env).name;
  expect([nameOf("weaver.toml", "staging"), nameOf("eu.toml", "test")]).toEqual(["staged", "eu-test"]);
  expect([nameOf("weaver.toml", "copy"), nameOf("weaver.copy.toml")]).toEqual(["app", "app"]);
  expect(() => nameOf("weaver.toml", "other")).toThrow(
    /weaver\.other\.toml:2: all environments run the same/,
  );
  expect(() => nameOf("weaver.toml", "stagign")).toThrow('for --env stagign. Did you mean "staging"?');
  expect(() => nameOf("weaver.staging.toml")).toThrow(/has no entry\. .* --env staging\.$/);
});
