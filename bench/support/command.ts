import { parseArgs } from 'node:util';
import { requireProgram } from '../../harness/sandbox';
import { databases, type Database } from './databases';
import { machine } from './harness.js';

/** Reads the command line, whose words name cases and drivers. With none of a kind, all of that kind are chosen. */
export function readCommand(cases: string[], options = {}) {
  const { values, positionals: words } = parseArgs({ options, allowPositionals: true });
  const known = [...cases, ...Object.keys(databases)];
  const unknown = words.find((word) => !known.includes(word));
  if (unknown !== undefined) throw new Error(`There is no case "${unknown}". Choose from: ${known.join(', ')}`);
  const among = (all: string[]) =>
    all.some((each) => words.includes(each)) ? all.filter((each) => words.includes(each)) : all;
  const drivers = among(Object.keys(databases));
  if (drivers.includes('mysql')) requireProgram('mariadbd');
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));
  console.log(machine);
  return { values, chosen: among(cases), databases: drivers.map((name) => databases[name]) as Database[] };
}

export const span = (ms: number): string =>
  ms === Infinity ? 'never' : ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`;

export const percent = (share: number, digits = 1): string => `${(100 * share).toFixed(digits)}%`;
