// The debugger's flags. For `run` and `dev` their value is an address, and for `deploy` a component.
import { isIP } from "node:net";
import type { Command } from "commander";
import { suggest, UserError } from "../src/component/user-error.js";
import type { AppOutline } from "../src/config/grpc-config.js";
import { type Address, parseAddress } from "../src/config/units.js";
import type { InspectOptions } from "../src/replica/plan.js";
import type { DeployTarget } from "../src/targets/deploy-target.js";
import { splitConfigArgument } from "./options.js";

const DEFAULT_ADDRESS: Address = { host: "127.0.0.1", port: 9229 };
const BREAK_HELP = "the same, and wait for the debugger before the app's first line";

interface InspectFlags {
  readonly inspect?: string | true;
  readonly inspectBrk?: string | true;
  readonly inspectPort?: string;
}

export function addInspectFlags(command: Command): Command {
  return command
    .option("--inspect [[host:]port]", "let a debugger attach (default: 127.0.0.1:9229)")
    .option("--inspect-brk [[host:]port]", BREAK_HELP);
}

export function addDeployInspectFlags(command: Command): Command {
  return command
    .option("--inspect <component>", "on this machine: let a debugger attach to the component's process")
    .option("--inspect-brk <component>", BREAK_HELP)
    .option("--inspect-port <[host:]port>", "where the debugger attaches (default: 127.0.0.1:9229)");
}

/** Also returns the config file, which the parser takes for the flag's value in `--inspect weaver.toml`. */
export function readInspectFlags(
  command: Command,
  givenConfig: string | undefined,
): { config: string | undefined; inspect: InspectOptions | undefined } {
  const { inspect, inspectBrk } = command.opts<InspectFlags>();
  const values = [inspectBrk, inspect].filter((value) => typeof value === "string");
  const [text, config] = splitConfigArgument(values[0], givenConfig);
  if (inspect === undefined && inspectBrk === undefined) return { config, inspect: undefined };
  return {
    config,
    inspect: { address: readAddress(command, text), breaksAtStart: inspectBrk !== undefined },
  };
}

export function readDeployInspectFlags(command: Command, target: DeployTarget): InspectOptions | undefined {
  const { inspect, inspectBrk, inspectPort } = command.opts<InspectFlags>();
  const component = (inspectBrk ?? inspect) as string | undefined;
  const flag = inspectBrk === undefined ? "--inspect" : "--inspect-brk";
  if (component === undefined && inspectPort === undefined) return undefined;
  if (!target.isLocal) {
    command.error(
      `error: ${flag} does not work with --target ${target.name}. Leave out --target, to debug the app on this machine.`,
    );
  }
  if (!component || parseAddress(component)) {
    command.error(
      `error: name the component to debug, and give a port apart: ${flag}=COMPONENT --inspect-port=9230`,
    );
  }
  if (inspect !== undefined && inspect !== component)
    command.error("error: --inspect and --inspect-brk name different components. Give one of the two flags.");
  return { component, address: readAddress(command, inspectPort), breaksAtStart: inspectBrk !== undefined };
}

export function checkInspectedComponent(inspect: InspectOptions | undefined, outline: AppOutline): void {
  const names = outline.map(({ name }) => name);
  if (!inspect?.component || names.includes(inspect.component)) return;
  throw new UserError(
    `--inspect: there is no component named ${JSON.stringify(inspect.component)}. ${suggest(inspect.component, names)}`,
  );
}

/** As in Node, the host or the port may be left out. */
function readAddress(command: Command, text: string | undefined): Address {
  if (text === undefined) return DEFAULT_ADDRESS;
  const isHost = text === "localhost" || isIP(text.replace(/^\[(.*)\]$/, "$1")) !== 0;
  const address = parseAddress(isHost ? `${text}:${DEFAULT_ADDRESS.port}` : text);
  if (!address) {
    command.error(
      `error: the debugger's address must be a port or host:port, such as 9230 or 0.0.0.0:9229, and not ${JSON.stringify(text)}.`,
    );
  }
  return ["", "localhost"].includes(address.host) ? { ...DEFAULT_ADDRESS, port: address.port } : address;
}
