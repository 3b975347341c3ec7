export function median(values) {
  return percentile(values, 0.5);
}

export function percentile(values, fraction) {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.min(sorted.length - 1, Math.floor(sorted.length * fraction))];
}

/** Three significant digits. */
export function figure(value) {
  return value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
}

/** The median, and half of the range as a share of it. */
export function withSpread(values) {
  const spread = (Math.max(...values) - Math.min(...values)) / 2 / median(values);
  return `${figure(median(values))} ±${Math.round(100 * spread)}%`;
}

export function ratio(ours, theirs) {
  return `${figure(ours / theirs)}×`;
}

/** Prints rows as a Markdown table. The first row is the heading. */
export function printTable(rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => String(row[column]).length)));
  const line = (row) => `| ${row.map((cell, column) => String(cell).padEnd(widths[column])).join(" | ")} |`;
  console.log(
    [rows[0], widths.map((width) => "-".repeat(width)), ...rows.slice(1)].map(line).join("\n"),
    "\n",
  );
}
