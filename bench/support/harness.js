import { execFileSync } from 'node:child_process';
import { cpus } from 'node:os';
import { fileURLToPath } from 'node:url';

export const machine = `Node ${process.version}, ${cpus().length} × ${cpus()[0].model.trim()}`;

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Runs a script in a process of its own, and gives the JSON that it prints. */
export function isolated(script, ...args) {
  const options = { encoding: 'utf8', timeout: 300_000, stdio: ['ignore', 'pipe', 'inherit'] };
  return JSON.parse(
    execFileSync(process.execPath, ['--expose-gc', fileURLToPath(script), ...args.map(String)], options),
  );
}

/** The median of `measure(name)` for each name, over rounds in which the names take turns. */
export function interleaved(names, rounds, measure) {
  const samples = names.map(() => []);
  for (let round = 0; round < rounds; round++) names.forEach((name, index) => samples[index].push(measure(name)));
  return Object.fromEntries(names.map((name, index) => [name, median(samples[index])]));
}

/** Prints rows, the first being the heading, as a Markdown table. */
export function printTable(title, rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => String(row[column]).length)));
  const line = (row) => `| ${row.map((cell, column) => String(cell).padEnd(widths[column])).join(' | ')} |`;
  const rule = line(widths.map((width) => '-'.repeat(width)));
  console.log([`\n${title}\n`, line(rows[0]), rule, ...rows.slice(1).map(line)].join('\n'));
}

/** A figure beside the verdict on its target. */
export const judged = (text, met) => (met ? text : `${text} MISSED`);
