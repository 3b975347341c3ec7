// The one test that needs a whole cluster, with nodes. See docs/kubernetes.md.
import { randomBytes } from "node:crypto";
import { expect, onTestFinished, test } from "vitest";
import { succeed } from "../support/programs.js";
import { project } from "../support/project.js";

const {
  WEAVER_TEST_KUBECONFIG: kubeconfig,
  WEAVER_TEST_REPO: repo,
  WEAVER_TEST_PLATFORM: platform = "linux/amd64",
} = process.env;

test("an app is deployed, rolled out, rolled back and stopped in a real cluster", async () => {
  // It has a variable of its own, so that it never runs in whichever cluster kubectl points at.
  if (!kubeconfig)
    throw new Error(
      "Set WEAVER_TEST_KUBECONFIG, and WEAVER_TEST_REPO to a registry that the cluster can pull from.",
    );
  const namespace = `weaver-test-${randomBytes(4).toString("hex")}`;
  const app = project().copy("chain");
  Object.assign(app.env, { KUBECONFIG: kubeconfig });
  const kubectl = (...args: string[]) =>
    succeed("kubectl", [`--namespace=${namespace}`, ...args], { env: app.env });
  await kubectl("create", "namespace", namespace);
  onTestFinished(async () => void (await kubectl("delete", "namespace", namespace)), 600_000);
  await kubectl("label", "namespace", namespace, "pod-security.kubernetes.io/enforce=restricted");

  const weaver = (...args: string[]) => app.weaver(...args, "--target", "kube");
  const deploy = (label: string, more = "") => {
    const lines = [
      '[serviceweaver]\nname = "chain"\nentry = "src/main.ts"\nsingletons = ["chain.Back"]',
      `env = ["LABEL=${label}"]\n[kube]\nnamespace = "${namespace}"\nplatform = "${platform}"\nresources.requests.cpu = "50m"`,
      repo ? `repo = "${repo}"` : "",
      more,
    ];
    app.write({ "weaver.toml": lines.join("\n") });
    return weaver("deploy");
  };
  /** From inside a pod, through the listener's Service. */
  const labels = async () => {
    const script = 'fetch("http://chain-web/trail").then((response) => response.text()).then(console.log)';
    const { result } = JSON.parse(
      await kubectl("exec", "service/chain-web", "--container=app", "--", "node", "-e", script),
    );
    return result.map(({ label }) => label);
  };

  for (const label of ["v1", "v2"]) {
    const { code, all } = await deploy(label);
    expect(code, all).toBe(0);
    await expect.poll(labels, { timeout: 60_000 }).toEqual([label, label, label]);
  }
  expect((await deploy("v3", '"chain.Back".inCreate = "throw"')).stderr).toMatch(
    /the disk is on fire[\s\S]*was started again/,
  );
  await expect.poll(labels, { timeout: 60_000 }).toEqual(["v2", "v2", "v2"]);
  expect(JSON.parse((await weaver("status", "--json")).stdout).deployments).toMatchObject([
    { state: "running" },
  ]);
  expect((await weaver("logs")).stdout).toContain("opening the front");
  expect((await weaver("stop")).code).toBe(0);
  expect(await kubectl("get", "pods,services", "--output=name")).toBe("");
});
