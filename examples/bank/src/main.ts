export { Bank, CorrectedBank } from "./bank.js";
export { Store } from "./store.js";
