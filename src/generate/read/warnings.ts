// A warning is a likely mistake that does not keep the app from starting.
import type ts from "typescript";
import { locationOf } from "./sources.js";

export interface Warning {
  /** The file that the text gives a line of. An edit anywhere in that file may move the line. */
  readonly file: ts.SourceFile;
  readonly text: string;
}

export function warningAt(node: ts.Node, text: string): Warning {
  return { file: node.getSourceFile(), text: `${locationOf(node)()}: ${text}` };
}
