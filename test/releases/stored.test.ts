// What each release wrote must work with today's code. Never edit those files: see README.md.
import { readdirSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { TraceReader } from "#src/telemetry/traces/trace-reader.js";
import { project } from "../support/project.js";
import { RELEASE_COMMITS } from "../support/released.js";
import { called, runScript, withLedger } from "./ledger.js";

const RELEASES = readdirSync(import.meta.dirname).filter((name) => /^\d/.test(name));

test("every release is recorded", () => {
  expect(RELEASES).toEqual(Object.keys(RELEASE_COMMITS));
});

describe.each(RELEASES)("what %s wrote", (release) => {
  const ledger = () => withLedger(project(), release);

  test("weaver.gen.ts runs, weaver.client.ts calls it, and the dataDir has its data", async () => {
    const user = ledger();
    user.write({
      "src/start.ts": `import { start } from "weaver-ts";
        import { app } from "./weaver.gen.js";
        const running = await start(app, { config: ${JSON.stringify(user.read("weaver.toml"))}, logger: { child: () => ({ info() {} }) } });
        process.argv[2] = running.address("[grpc]");
        await import("./call.js");
        await running.stop();`,
    });
    expect(await runScript(user, "start")).toBe(`plain text from the web\n${called(350)}`);
  });

  test("the lock keeps every number, reserves a removed field's, and guards what is exposed", async () => {
    const user = ledger();
    const proto = () => user.read("proto/ledger/v1/ledger.proto");
    const [before, source] = [proto(), user.read("src/main.ts")];
    expect(await user.weaver("generate")).toMatchObject({ code: 0 });
    expect(proto()).toBe(before);
    user.write({
      "src/main.ts": source
        .replace("  id: bigint;", "  added?: string;\n  id: bigint;")
        .replace("  note?: string;\n", ""),
    });
    expect(await user.weaver("generate")).toMatchObject({ code: 1, stderr: expect.stringContaining("note") });
    expect(await user.weaver("generate", "--allow-breaking")).toMatchObject({ code: 0 });
    for (const line of ["int64 id = 1;", "reserved 6;", "string added = 7;"]) expect(proto()).toContain(line);
  });

  test("the graveyard file replays its failure with no search", async () => {
    expect(JSON.parse(await runScript(ledger(), "simulate", "0"))).toMatchObject({
      kind: "invariant",
      ops: [{ name: "deposit", args: [5] }],
      message: expect.stringContaining("nothing is booked twice"),
    });
  });

  test("the logs and traces are read, and a new deploy adds to them", async () => {
    const user = ledger();
    const booked = async () => {
      const { stdout } = await user.weaver("logs", 'msg == "booked"', "--format", "json");
      return stdout
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line));
    };
    const stored = await booked();
    expect(stored).toMatchObject(
      [100, 250].map((cents) => ({ cents, app: "ledger", component: "ledger.Ledger" })),
    );
    expect((await user.weaver("logs")).stdout).toContain("plain text from the web");
    expect((await user.weaver("status")).stdout).toBe("Nothing is running.\n");

    const { status } = await user.foreground("deploy");
    expect(await (await fetch(`http://${status.listeners.web}/3`)).text()).toBe("353");
    await expect.poll(async () => (await booked()).map(({ cents }) => cents)).toEqual([100, 250, 3]);
    const spans = await new TraceReader(user.path("state/deployments/ledger.multi/traces")).spans(
      stored[0].trace_id,
    );
    expect(spans.map(({ name, replica }) => `${replica} ${name}`)).toEqual([
      "ledger.Web/0 GET /100",
      "ledger.Web/0 ledger.Ledger.book",
      "ledger.Ledger/0 ledger.Ledger.book",
      "ledger.Web/0 ledger.Ledger.balance",
      "ledger.Ledger/0 ledger.Ledger.balance",
    ]);
  });
});
