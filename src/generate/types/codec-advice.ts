// Writes the codec that a refusal suggests.
import ts from "typescript";
import { isHandWritten } from "../read/sources.js";
import { declarationOf } from "../read/symbols.js";

function ofClass(name: string, encode: string, decode: string): string {
  return `codec(${name}, { encode: (value) => ${encode}, decode: (text) => ${decode} })`;
}

/** The codec of a type from a well-known package. `file` declares the type. */
function wellKnown(name: string, file: string): string | undefined {
  const asText = (type: string, make = `new ${type}`): string =>
    ofClass(type, "value.toString()", `${make}(text)`);
  if (name === "Decimal") return asText(/prisma/.test(file) ? "Prisma.Decimal" : name);
  if (name === "ObjectId") return asText(file.includes("/mongoose/") ? "Types.ObjectId" : name);
  if (/temporal/.test(file)) return asText(`Temporal.${name}`, `Temporal.${name}.from`);
  if (name === "DateTime" && file.includes("/luxon/"))
    return ofClass(
      name,
      "value.toISO({ extendedZone: true }) as string",
      "DateTime.fromISO(text, { setZone: true })",
    );
  if (name === "Dayjs")
    return "codec<Dayjs, string>({ is: dayjs.isDayjs, encode: (value) => value.toISOString(), decode: (text) => dayjs(text) })";
  return undefined;
}

/** A statement that declares a codec for the class, interface or alias `symbol`. */
export function suggestCodec(symbol: ts.Symbol): string {
  const declaration = declarationOf(symbol);
  const name = (declaration && ts.getNameOfDeclaration(declaration)?.getText()) ?? symbol.name;
  const file = declaration?.getSourceFile();
  const conversions = `encode: (value) => /* plain data */, decode: (data) => /* the ${name} */`;
  const call =
    (file && !isHandWritten(file)
      ? wellKnown(name, file.fileName.replace(/.*\/node_modules\//, "/"))
      : undefined) ??
    (symbol.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Variable)
      ? `codec(${name}, { ${conversions} })`
      : `codec<${name}, /* the data's type */>({ is: (value) => /* true for a ${name} */, ${conversions} })`);
  // Prisma's Decimal and decimal.js's may be in one app.
  const stem = call.includes("Prisma.") ? `Prisma${name}` : name;
  return `export const ${stem.replace(/^[A-Z]+?(?=[A-Z][a-z]|[^A-Z]|$)/, (head) => head.toLowerCase())}Codec = ${call};`;
}
