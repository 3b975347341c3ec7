// Colours and tables for terminal output.
import { stripVTControlCharacters, styleText } from "node:util";

export function hasColor(): boolean {
  return process.stdout.isTTY === true && process.stdout.hasColors();
}

export function styled(style: Parameters<typeof styleText>[0], text: string): string {
  return hasColor() ? styleText(style, text) : text;
}

/** Lays rows out in columns. The first row is the heading. */
export function table(rows: readonly (readonly string[])[]): string {
  const width = (cell = ""): number => stripVTControlCharacters(cell).length;
  const widths = (rows[0] ?? []).map((_, column) => Math.max(...rows.map((row) => width(row[column]))));
  const line = (row: readonly string[]): string =>
    row
      .map((cell, column) => cell + " ".repeat((widths[column] ?? 0) - width(cell)))
      .join("  ")
      .trimEnd();
  return rows.map((row, index) => (index === 0 ? styled("bold", line(row)) : line(row))).join("\n");
}

export function printWarning(text: string): void {
  console.error(`warning: ${text}`);
}
