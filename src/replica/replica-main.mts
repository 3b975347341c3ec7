// The entry point of a replica's process. This is an ES module because it has to import the app's code.
// Node scans each CommonJS file that it imports for exports, which costs memory, so it imports only one.
import { serveSupervisor } from "./serve-supervisor.js";

serveSupervisor((url) => import(url));
