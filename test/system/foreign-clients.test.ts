// Real clients in Python and Go call a deployment over mutual TLS, through stubs compiled from the
// generated .proto files. Each runs once and reports what it saw, and the same tests judge both.
import { cpSync } from "node:fs";
import path from "node:path";
import { status } from "@grpc/grpc-js";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ROWS } from "../schema/type-table.js";
import { fixtureApp, fixtureConfig } from "../support/fixture.js";
import { methodsOf } from "../support/generated.js";
import { BUF, succeed } from "../support/programs.js";
import { Project, REPO } from "../support/project.js";
import { python, pythonStubs } from "../support/python.js";

const FIXTURE = path.dirname(fixtureConfig("foreign"));
const CLIENTS = path.join(REPO, "test/system/clients");
/** A first run downloads and compiles each language's gRPC. */
const BUILD_MS = 600_000;

const scratch = new Project();
const cases = ROWS.flatMap(({ method, values }) => [
  ...values.map((value) => ({ method, value, empty: false })),
  { method, value: undefined, empty: true },
]);
let methods: ReturnType<typeof methodsOf>;
let args: string[];

beforeAll(async () => {
  for (const name of ["server", "client"]) {
    const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=${name}`;
    const output = `-addext subjectAltName=IP:127.0.0.1 -keyout ${name}.key -out ${name}.crt`;
    await succeed("openssl", `${request} ${output}`.split(" "), { cwd: scratch.dir });
  }
  Object.assign(scratch.env, { KEYS: scratch.dir });
  methods = methodsOf(await fixtureApp("foreign"));
  const echoes = cases.map(({ method, value, empty }) => ({
    path: methods[method].path,
    request: empty ? "" : methods[method].request.encode([value]).toString("base64"),
  }));
  scratch.write({ "echoes.json": JSON.stringify(echoes) });
  const { grpc } = (await scratch.foreground("deploy", fixtureConfig("foreign"))).status;
  args = [grpc, scratch.dir, scratch.path("echoes.json")];
});

afterAll(() => scratch.remove());

const RUN = {
  async Python() {
    await pythonStubs(path.join(FIXTURE, "proto"), scratch.path("python"));
    const env = { ...process.env, PYTHONPATH: scratch.path("python") };
    return succeed(await python(), [path.join(CLIENTS, "client.py"), ...args], { env });
  },

  /** With the buf.gen.yaml that `weaver generate` wrote, unedited. */
  async Go() {
    const cwd = scratch.path("go");
    for (const file of ["go.mod", "go.sum"])
      cpSync(path.join(REPO, "examples/polyglot/go", file), path.join(cwd, file));
    cpSync(path.join(CLIENTS, "client.go"), path.join(cwd, "client.go"));
    const GOBIN = path.join(REPO, ".cache/go-bin");
    const env = { ...process.env, GOBIN, PATH: `${GOBIN}${path.delimiter}${process.env.PATH}` };
    await succeed("go", ["install", "tool"], { cwd, env });
    await succeed(BUF, ["generate", "--output", cwd], { cwd: FIXTURE, env });
    return succeed("go", ["run", ".", ...args], { cwd, env });
  },
};

describe.each(["Python", "Go"])("a client in %s", (language) => {
  let saw: ReturnType<typeof JSON.parse>;
  beforeAll(async () => {
    saw = JSON.parse(await RUN[language]());
  }, BUILD_MS);

  const outcomes = (method: string, empty: boolean) =>
    cases.flatMap((each, index) =>
      each.method === method && each.empty === empty ? [saw.echoes[index]] : [],
    );
  const decode = (method: string, { response }) =>
    methods[method].response.decode(Buffer.from(response ?? "", "base64"));

  test.each(ROWS)("sends and receives every value of $method", ({ method, values }) => {
    const seen = outcomes(method, false);
    expect(seen.filter(({ code }) => code !== status.OK)).toEqual([]);
    expect(seen.map((outcome) => decode(method, outcome))).toStrictEqual(values);
  });

  test("gets a zero value, or a refusal that names the field, for an empty request of every type", () => {
    // A method that saw a value outside its type could not have returned it.
    const refusals = ROWS.flatMap(({ method }) => outcomes(method, true)).filter(
      ({ code }) => code !== status.OK,
    );
    const refusal = { code: status.INVALID_ARGUMENT, message: expect.stringMatching(/\bvalue\b/) };
    expect(refusals.length).toBeGreaterThan(0);
    for (const seen of refusals) expect(seen).toEqual(refusal);
    const zero = (method: string) => decode(method, outcomes(method, true)[0]);
    expect(["string", "bigint", "strings", "nullable"].map((name) => zero(`types.Table.${name}`))).toEqual([
      "",
      0n,
      [],
      null,
    ]);
  });

  test("sends its own language's values, and the method sees TypeScript's", () => {
    expect(saw.values.sent).toBe(
      "{ floor: 0, id: 9223372036854775807n, label: Uint8Array(2) [ 0, 255 ], payment: { kind: 'card', lastFour: '4242' }, " +
        "sentAt: 1969-07-20T20:17:40.000Z, speed: 'next-day', to: { city: 'Zürich' }, weights: Map(1) { 'box' => 1.5 } }",
    );
  });

  test("receives TypeScript's values as its own language's", () => {
    expect(saw.values.received).toEqual({
      id: "-9223372036854775808",
      sentAtMs: -1500,
      slow: true,
      city: "東京",
      cash: true,
      hasFloor: true,
      label: "ff",
      weights: { box: 0.5 },
    });
  });

  test("may send unknown fields, and omit those that have a zero value", () => {
    expect(saw.values.withUnknownField).toBe(saw.values.sent);
    expect(saw.values.withOmissions).toMatch(
      /^\{ id: 0n, label: Uint8Array\(0\) \[\], .* weights: Map\(0\) \{\} \}$/,
    );
  });

  test.each([
    ["unknownEnum", /parcel\.speed.*99/],
    ["unspecifiedEnum", /parcel\.speed/],
    ["unsetOneof", /parcel\.payment/],
    ["missingMessage", /parcel\.to/],
    ["truncated", /./],
  ])("is told what is wrong with a request: %s", (name, message) => {
    expect(saw.refusals[name]).toEqual({
      code: status.INVALID_ARGUMENT,
      message: expect.stringMatching(message),
    });
  });

  test("passes optional, default, rest and destructured parameters", () => {
    expect(saw.parameters).toEqual({ optional: ["", "default", "a", "b"], destructured: "7 1 2 false" });
  });

  test("gets a listed error's status, and its fields as a typed detail", () => {
    expect(saw.errors.listed).toMatchObject({
      code: status.FAILED_PRECONDITION,
      message: "only 7 € left",
      reason: "OVERDRAWN",
      balance: 7,
      sinceMs: 86_400_000,
    });
  });

  test("gets any other error as UNKNOWN, with no stack and at a size that it accepts", () => {
    expect(saw.errors.bug).toMatchObject({ code: status.UNKNOWN, message: "a bug", reason: "TYPE_ERROR" });
    expect(JSON.stringify(saw.errors)).not.toContain("main.");
    expect(saw.errors.huge).toMatchObject({ code: status.UNKNOWN, message: expect.stringMatching(/^é+…$/) });
  });

  test("uses server, client and bidirectional streams", () => {
    expect(saw.streams).toEqual({
      server: { numbers: [1, 2, 3], code: status.OK, message: "" },
      failing: { numbers: [1, 2], code: status.OUT_OF_RANGE, message: "no more" },
      client: 3,
      emptyClient: 0,
      pingPong: ["#0", "#1.5"],
    });
  });

  test("sets a deadline that the method sees, and that aborts it", () => {
    // Clients round a timeout up.
    expect(saw.deadlines.secondsLeft).toBeLessThan(610);
    expect(saw.deadlines.secondsLeft).toBeGreaterThan(500);
    // The client cancels at its deadline, which races with the server's own timer.
    const ending = expect.stringMatching(/^(Timeout|Abort)Error$/);
    expect(saw.deadlines).toMatchObject({ code: status.DEADLINE_EXCEEDED, ending });
  });

  test("cancels a call, which aborts the method", () => {
    expect(saw.cancellation).toEqual({ first: "hello", ending: "AbortError" });
  });

  test("sends metadata that travels on without its credentials, and reads headers and trailers", () => {
    expect(saw.metadata).toEqual({
      arrived: { tenant: "acme", "key-bin": "AP8=" },
      header: "probe",
      trailer: "01fe",
    });
  });

  test("needs TLS, a certificate and a token, and reaches only what is exposed", () => {
    expect(saw.strangers).toEqual({
      plaintext: status.UNAVAILABLE,
      noCertificate: status.UNAVAILABLE,
      wrongToken: status.UNAUTHENTICATED,
    });
    expect(saw.refusals.unexposed.code).toBe(status.UNIMPLEMENTED);
  });
});
