// The module hooks that `redirectImports` registers, where Node runs hooks in a thread of their own.
import type { InitializeHook, ResolveHook } from "node:module";
import { type Folders, resolveImport } from "./redirects.js";

let folders: Folders;

export const initialize: InitializeHook<Folders> = (data) => {
  folders = data;
};

export const resolve: ResolveHook = (...parameters) => resolveImport(folders, ...parameters);
