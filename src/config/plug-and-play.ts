// Yarn Plug'n'Play keeps packages in archives, which only a process that Yarn has started can read.
import { UserError } from "../component/user-error.js";

/** The error for something that needs a node_modules folder. `need` says what does, and why. */
export function plugAndPlayError(need: string): UserError {
  return new UserError(
    `This project is installed with Yarn Plug'n'Play, but ${need}. Run "yarn config set nodeLinker node-modules" and then "yarn install".`,
  );
}
