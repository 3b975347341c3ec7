// For each method of test/fixtures/types: the protobuf that its type must become, and values to send.
import { create } from "@bufbuild/protobuf";
import { DurationSchema } from "@bufbuild/protobuf/wkt";

const NULL = "google.protobuf.NullValue";
const user = { id: "7", name: "Ann", age: 30 };
const duration = create(DurationSchema, { seconds: -5n, nanos: -1 });
const json = [null, 0, "", false, [], {}, { a: [1, "two", { b: null }], "": true }];
const oneof = (members: string) => `oneof value { ${members} }`;

function row(method: string, field: string, values: unknown[], types?: Record<string, string>) {
  return { method: `types.${method.includes(".") ? method : `Table.${method}`}`, field, values, types };
}

export const ROWS = [
  row("string", "string", [
    "",
    "a",
    "\0",
    "é",
    "a\u{1F600}",
    "\ufffd",
    "a\ufeff",
    "é".repeat(64),
    "x".repeat(127),
    "x".repeat(128),
    "€".repeat(20_000),
  ]),
  row("number", "double", [0, -0, 1.5, Number.NaN, Infinity, -Infinity, Number.MAX_VALUE, Number.MIN_VALUE]),
  row("boolean", "bool", [true, false]),
  row("bigint", "int64", [0n, -1n, 2n ** 31n, 2n ** 53n + 1n, 2n ** 63n - 1n, -(2n ** 63n)]),
  row("int32", "int32", [0, -1, 127, 128, 2 ** 31 - 1, -(2 ** 31)]),
  row("uint32", "uint32", [0, 2 ** 31, 2 ** 32 - 1]),
  row("float32", "float", [0, -0, 0.5, Number.NaN, -Infinity]),
  row("bytes", "bytes", [new Uint8Array(), new Uint8Array([0, 255]), new Uint8Array(17_000).fill(7)]),
  row("buffer", "bytes", [Buffer.alloc(0), Buffer.from("abc")]),
  row(
    "date",
    "google.protobuf.Timestamp",
    [0, -1, -1001, 1_700_000_000_123, "0001-01-01T00:00:00Z", "9999-12-31T23:59:59.999Z"].map(
      (time) => new Date(time),
    ),
  ),
  row("literal", "TableLiteralValue", ["yes"]),
  row("constants", "TableConstantsValue", [{ version: 2, text: "a", nothing: null }], {
    TableConstantsValue: "string text = 1;",
  }),
  row("brandedString", "string", ["u1"]),
  row("brandedNumber", "double", [12.5]),
  row("template", "string", ["user_", "user_é"]),
  row("length", "string", ["auto", "1.5px", "-2e3px", "12em"]),
  row("openLiterals", "string", ["red", "teal", ""]),

  row("strings", "repeated string", [[], [""], ["a", "", "b"]]),
  row("numbers", "repeated double", [[], [0, -0, Number.NaN], Array.from({ length: 3000 }, (_, i) => i)]),
  row("matrix", "repeated TableMatrixValueList", [[], [[]], [[1], [], [2, 3]]], {
    TableMatrixValueList: "repeated double values = 1;",
  }),
  row("withNulls", "repeated TableWithNullsValue", [[null, "", "a", null]]),
  row(
    "tuple",
    "TableTupleValue",
    [
      ["", 0],
      ["a", 1],
    ],
    { TableTupleValue: "string item1 = 1; double item2 = 2;" },
  ),
  row("openTuple", "TableOpenTupleValue", [["a"], ["a", 0], ["a", 1, false, true], ["a", undefined, true]], {
    TableOpenTupleValue: "string name = 1; optional double age = 2; repeated bool flags = 3;",
  }),
  row("record", "map<string, double>", [{}, { "": 0, a: 1, toString: 2 }]),
  row("numericRecord", "map<string, string>", [{ 1: "a", "-1.5": "" }]),
  row("templateRecord", "map<string, string>", [{ "x-id": "1" }]),
  row("fixedRecord", "RecordSizeNumber", [{ s: 1, l: 0 }], {
    RecordSizeNumber: "double s = 1; double l = 2;",
  }),
  row("recordOfLists", "map<string, TableRecordOfListsValueList>", [{ a: [], b: ["c"] }]),
  row("map", "map<string, User>", [
    new Map(),
    new Map([
      ["", user],
      ["__proto__x", user],
    ]),
  ]),
  row("bigintMap", "map<int64, bool>", [
    new Map([
      [0n, false],
      [-1n, true],
    ]),
  ]),
  row(
    "pairs",
    "repeated TablePairsValuePair",
    [
      new Map([
        [new Date(0), null],
        [new Date(1), ""],
      ]),
    ],
    { TablePairsValuePair: "google.protobuf.Timestamp key = 1; optional string value = 2;" },
  ),
  row("set", "repeated string", [new Set(), new Set(["", "a"])]),
  row("indexSignature", "Labels", [{ name: "" }, { name: "a", tier: "web" }], {
    Labels: "string name = 1; map<string, string> additional_properties = 2;",
  }),

  row(
    "presence",
    "Presence",
    [
      { nullable: null, undefinable: undefined },
      { count: 0, flag: false, text: "", list: [], both: "", nullable: "", undefinable: "" },
      { list: ["a"], both: null, nullable: "a", undefinable: "b" },
    ],
    {
      Presence:
        "optional double count = 1; optional bool flag = 2; optional string text = 3; optional PresenceListList list = 4; optional PresenceBoth both = 5; optional string nullable = 6; optional string undefinable = 7;",
      PresenceBoth: oneof(`string string_value = 1; ${NULL} null_value = 2;`),
    },
  ),
  row("nullable", "optional User", [null, user]),
  row("undefinable", "optional double", [undefined, 0, 1]),

  row("numericEnum", "Color", [0, 5, -1], {
    Color: "COLOR_UNSPECIFIED = 0; COLOR_RED = 1; COLOR_GREEN = 2; COLOR_BLUE = 3;",
  }),
  row("stringEnum", "Size", ["s", "l"], { Size: "SIZE_UNSPECIFIED = 0; SIZE_SMALL = 1; SIZE_LARGE = 2;" }),
  row("literals", "Status", ["open", "in-progress", "closed"], {
    Status: "STATUS_UNSPECIFIED = 0; STATUS_OPEN = 1; STATUS_IN_PROGRESS = 2; STATUS_CLOSED = 3;",
  }),
  row("statuses", "repeated Status", [[], ["closed", "open"]]),
  row("mixedLiterals", "TableMixedLiteralsValue", [1, -1, "one", true]),
  row("tagged", "Shape", [{ kind: "circle", radius: 0 }, { kind: "square", side: 2 }, { kind: "point" }], {
    Shape: oneof("ShapeCircle circle = 1; ShapeSquare square = 2; ShapePoint point = 3;"),
    ShapeCircle: "double radius = 1;",
  }),
  row("outcome", "Outcome", [
    { ok: true, value: 0 },
    { ok: false, error: "" },
  ]),
  row("untagged", "Contact", [{ email: "" }, { phone: "1" }], {
    Contact: oneof("ContactEmail email = 1; ContactPhone phone = 2;"),
  }),
  row("primitives", "TablePrimitivesValue", ["", 0, false, "0", 1, true]),
  row("mixed", "TableMixedValue", [new Date(0), 0n, new Uint8Array(), [], new Set(), new Map(), user]),

  row("object", "User", [user, { id: "", name: "", age: 0 }], {
    User: "string id = 1; string name = 2; int32 age = 3;",
  }),
  row("dataClass", "Point", [{ x: 1, y: 0 }]),
  row(
    "recursive",
    "Tree",
    [{ label: "a", children: [{ label: "", children: [], next: { label: "c", children: [] } }] }],
    { Tree: "string label = 1; repeated Tree children = 2; optional Tree next = 3;" },
  ),
  row("recursiveList", "repeated TableRecursiveListValue", [[], [0, [], [1, [2]]]]),
  row("generic", "PageUser", [{ items: [user], cursor: "" }], {
    PageUser: "repeated User items = 1; optional string cursor = 2;",
  }),
  row("defaultArgument", "PageString", [{ items: ["a"] }]),
  row("intersection", "TableIntersectionValue", [{ ...user, admin: true }]),
  row("pick", "TablePickValue", [{ id: "1" }], { TablePickValue: "string id = 1;" }),
  row("omit", "TableOmitValue", [{ name: "Ann", age: 1 }]),
  row("partial", "PartialUser", [{}, { age: 0 }, user]),
  row("zod", "Account", [
    { owner: "a", plan: "paid", since: new Date(5), key: "k" },
    { owner: "", plan: "free", since: new Date(0), key: "", note: null },
  ]),
  row("fromPackage", "LevelMapping", [{ values: { info: 30 }, labels: { 30: "info" } }]),

  row("json", "google.protobuf.Value", json),
  row("jsonValue", "google.protobuf.Value", json),
  row("jsonObject", "google.protobuf.Struct", [{}, { json }]),
  row("unknown", "optional google.protobuf.Value", [undefined, Number.NaN, ...json]),
  row("unknowns", "google.protobuf.Struct", [{}, { json }]),
  row("anyObject", "google.protobuf.Struct", [{}, { json }]),
  row("message", "google.protobuf.Duration", [create(DurationSchema), duration]),
  row("messageOrRecord", "TableMessageOrRecordValue", [duration, { seconds: "5" }]),

  row("Names.keywords", "Keywords", [
    Object.fromEntries(
      "message optional reserved class from func constructor __proto__".split(" ").map((key) => [key, key]),
    ),
  ]),
  row(
    "Names.awkward",
    "Awkward",
    [
      {
        "content-type": "a",
        fooBar: "b",
        foo_bar: "c",
        größe: "d",
        名前: "e",
        "2fa": "f",
        "": "g",
        'quote"`\\\n*/': "h",
      },
    ],
    {
      Awkward:
        "string content_type = 1; string foo_bar = 2; string foo_bar_2 = 3; string grosse = 4; string u540d_u524d = 5; string field_2fa = 6; string field = 7; string quote = 8;",
    },
  ),
  row("Names.twins", "NamesTwinsValue", [{ mine: user, theirs: { email: "a" } }], {
    NamesTwinsValue: "User mine = 1; OtherUser theirs = 2;",
  }),
  row("Names.values", "NamesValuesValue", ["", "a-b", "a_b", "A B", "unspecified", "é", "1st"]),
  row("Names.get_user", "string", ["a"]),
  row("Names.getUser", "double", [1]),
  row("Names.größe", "string", ["a"]),
];
