export { type Fake, fake } from "./testing/fake.js";
export { startTest, type TestOptions } from "./testing/start-test.js";
