import { baggageEntryMetadataFromString, propagation } from "@opentelemetry/api";
import { expect, test } from "vitest";
import { outsideHeaders } from "#src/telemetry/propagation.js";
import { baggageHeader, parseBaggage } from "#src/telemetry/traces/baggage.js";

const passedOn = (header: string) => baggageHeader(parseBaggage(header));
const members = (count: number, length = 0) =>
  Array.from({ length: count }, (_, index) => `k${index}=`.padEnd(length, "v"));

test.each([
  [" a = 1 ,\tb=2 ; p ; q=r", "a=1,b=2;p;q=r"],
  ["a=x=y,empty=,url=http://b/c?d", "a=x=y,empty=,url=http://b/c?d"],
  ["a=%c3%a9%20%2C%25", "a=%C3%A9%20%2C%25"],
  ["a=100%,b=%FF", "a=100%25,b=%EF%BF%BD"],
  ['no value,=1,a b=1,c="d",e=é,f=1;g h,,ok=1', "ok=1"],
  ["__proto__=1,a=1,a=2", "__proto__=1,a=2"],
  ["nothing", undefined],
])("the baggage %j is passed on as %j", (header, expected) => {
  expect(passedOn(header)).toBe(expected);
});

test("baggage is limited to 180 entries and 8,192 bytes, and loses only whole entries", () => {
  expect(passedOn(members(200).join(","))).toBe(members(180).join(","));
  const [largest, tooLarge] = [members(1, 8192)[0], members(1, 8193)[0]];
  expect(passedOn(`${largest},a=1`)).toBe(largest);
  expect(passedOn(`a=1,${tooLarge},b=2`)).toBe("a=1,b=2");
  const large = propagation.createBaggage({ large: { value: "é".repeat(1400) }, a: { value: "1" } });
  expect(baggageHeader(large)).toBe("a=1");
});

test("an app's text stays text in the header", () => {
  const value = 'a,b=c;\r\n"\\ 😀';
  const metadata = baggageEntryMetadataFromString("p\r\n,admin=1");
  const header = baggageHeader(propagation.createBaggage({ key: { value, metadata }, "a,b": { value } }));
  expect(parseBaggage(header).getAllEntries()).toEqual([["key", { value }]]);
});

test("an outside service gets the SDK's span in place of the framework's, and the baggage of both", () => {
  const own = { traceparent: "own", tracestate: "own=1", baggage: "user=ann" };
  const headers = (sdkHeaders) => Object.fromEntries(outsideHeaders({ ...own, sdkHeaders }));
  expect(headers({ traceparent: "sdk" })).toEqual({ traceparent: "sdk", baggage: "user=ann" });
  expect(headers({ "sentry-trace": "sdk", baggage: "sentry-release=1" })).toEqual({
    ...own,
    "sentry-trace": "sdk",
    baggage: "user=ann,sentry-release=1",
  });
});
