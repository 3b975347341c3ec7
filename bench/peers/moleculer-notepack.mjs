import { withSerializer } from "./moleculer.mjs";

export const { server, client } = withSerializer("Notepack");
