import { type Command, InvalidArgumentError } from "commander";
import { withDeploymentOptions, withExample } from "./options.js";
import type { Selection } from "./select.js";
import { styled } from "./terminal.js";

export function defineDashboard(program: Command): void {
  withDeploymentOptions(
    withExample(program.command("dashboard"), "weaver dashboard", "weaver dashboard --port 8000"),
  )
    .description("serve a web page that shows the deployments on this machine")
    .option("--port <port>", "the port on localhost (default: a free one)", readPort)
    .action(dashboard);
}

function readPort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError("Give a number up to 65535.");
}

async function dashboard(config: string | undefined, options: Selection & { port?: number }): Promise<void> {
  const { startDashboard } = await import("../src/dashboard/server.js");
  const { weaverHome } = await import("../src/state/home.js");
  const { appOf } = await import("./select.js");
  const app = config || options.env ? appOf(config, options) : options.app;
  const { url } = await startDashboard({
    home: weaverHome(),
    app,
    target: options.target,
    port: options.port,
  });
  console.log(`The dashboard is at ${styled("cyan", url)}`);
  console.error("Whoever has this link on this machine can call the app's methods. Stop it with Ctrl-C.");
}
