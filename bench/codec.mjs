// An order of 10 items, encoded and decoded again. Times are CPU time, garbage collection included.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { create, createFileRegistry, fromBinary, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { buildSync } from "esbuild";
import { Program } from "#src/runtime/program.js";
import { reflectedFiles } from "#src/schema/descriptors.js";
import { ORDER } from "./support/driver.mjs";
import { figure, median, printTable, ratio, withSpread } from "./support/report.mjs";

const ROUNDS = 9;
const ROUND_MS = 150;

/** The echo app, from its generated file. */
function loadProgram() {
  const entry = fileURLToPath(new URL("echo/src/weaver.gen.ts", import.meta.url));
  const options = { bundle: true, write: false, packages: "external", platform: "node", format: "cjs" };
  const [{ text }] = buildSync({ entryPoints: [entry], ...options }).outputFiles;
  const module = {};
  new Function("module", "require", text)(module, createRequire(import.meta.url));
  return Program.of(module.exports.app);
}

function contenders() {
  const program = loadProgram();
  const { response } = program.methods.find((method) => method.name === "order");
  const files = create(FileDescriptorSetSchema, { file: reflectedFiles(program.schema) });
  const schema = createFileRegistry(files).getMessage("bench.v1.EchoServiceOrderResponse");
  return [
    { name: "weaver-ts", value: ORDER, encode: response.encode, decode: response.decode },
    {
      name: "JSON, to bytes and back",
      value: ORDER,
      encode: (value) => Buffer.from(JSON.stringify(value)),
      decode: (bytes) => JSON.parse(bytes.toString()),
    },
    { name: "JSON, to a string and back", value: ORDER, encode: JSON.stringify, decode: JSON.parse },
    {
      name: "@bufbuild/protobuf",
      value: create(schema, { result: ORDER }),
      encode: (message) => toBinary(schema, message),
      decode: (bytes) => fromBinary(schema, bytes),
    },
  ];
}

/** The microseconds that one call of `step` takes, and what the last call returned. */
function measure(step, input) {
  const before = process.cpuUsage();
  let calls = 0;
  let output;
  for (const end = performance.now() + ROUND_MS; performance.now() < end; calls += 100) {
    for (let i = 0; i < 100; i++) output = step(input);
  }
  const { user, system } = process.cpuUsage(before);
  return [(user + system) / calls, output];
}

export default async function codec() {
  const field = contenders().map((contender) => ({
    ...contender,
    encodeUs: [],
    decodeUs: [],
    perSecond: [],
  }));
  for (let round = -2; round < ROUNDS; round++) {
    for (const contender of field) {
      const [encodeUs, encoded] = measure(contender.encode, contender.value);
      const [decodeUs, decoded] = measure(contender.decode, encoded);
      assert.deepEqual(decoded, contender.value);
      contender.size = encoded.length;
      if (round < 0) continue;
      contender.encodeUs.push(encodeUs);
      contender.decodeUs.push(decodeUs);
      contender.perSecond.push(1e6 / (encodeUs + decodeUs));
    }
  }
  printTable([
    ["order of 10 items", "round trips/s", "ours is", "encode µs", "decode µs", "bytes"],
    ...field.map(({ name, perSecond, encodeUs, decodeUs, size }, index) => [
      name,
      withSpread(perSecond),
      index === 0 ? "" : ratio(median(field[0].perSecond), median(perSecond)),
      figure(median(encodeUs)),
      figure(median(decodeUs)),
      size,
    ]),
  ]);
}
