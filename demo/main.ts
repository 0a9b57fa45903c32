// Usage: npm start -- [--chart file.svg]
import { writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { parseArgs } from 'node:util';
import { startPostgres } from '../harness/postgres';
import { Sandbox } from '../harness/sandbox';
import { drawChart } from './chart';
import { runScenario, type Entry } from './scenario';

const { values } = parseArgs({ options: { chart: { type: 'string' } } });
const sandbox = new Sandbox();
let interrupted: Promise<never> | undefined;
const interrupt = (signal: NodeJS.Signals): Promise<never> =>
  (interrupted ??= sandbox.close().then(() => process.exit(128 + constants.signals[signal])));
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, interrupt);
process.stdout.on('error', () => interrupt('SIGPIPE'));

const seconds = (ms: number, digits = 2): string => `${(ms / 1000).toFixed(digits)} s`;
const cells = (counts: Array<number | string>): string =>
  counts.map((count) => String(count || '.').padStart(5)).join('');

function show(entry: Entry): void {
  const line =
    entry.kind === 'tick'
      ? `${cells(entry.reads)}   ${cells(entry.writes)}`
      : `${entry.kind === 'fault' ? '  >>' : '     event:'} ${entry.text}`;
  if (!interrupted) console.log(`${seconds(entry.at, 1).padStart(7)}${line}`);
}

try {
  console.log('Starting PostgreSQL: a primary (db1) and two synchronous replicas (db2, db3) that replay 5 ms late…');
  const fleet = await startPostgres({ sandbox, synchronous: true, applyDelay: 5 });
  console.log('Each line counts the queries answered in half a second. ">>" is what is done to a server.');
  const heading = cells(fleet.servers.map((server) => server.name));
  console.log(`\n${'reads'.padStart(14)}${'writes'.padStart(19)}\n   time${heading}   ${heading}`);
  const run = await runScenario(fleet, show).finally(fleet.close);
  const { summary } = run;
  console.log(`
Failed reads:           ${summary.failedReads} of ${summary.reads}
Stale reads:            ${summary.staleReads} of ${summary.readBacks}, each just after its own write
Failed transactions:    ${summary.failedTransactions} of ${summary.transactions}, though db1 crashed before it answered a COMMIT
Doubled transactions:   ${summary.doubled}
Lost transactions:      ${summary.lost}
Left hanging:           ${summary.hanging}
Longest stall (read):   ${seconds(summary.longestStall)}
Time to fail back:      db2 was in use ${summary.failBack.map((ms) => seconds(ms)).join(' and ')} after its two returns
Writes resumed:         ${seconds(summary.resume)} after the promotion began
${run.passed ? 'PASSED' : 'FAILED'}`);
  if (values.chart) writeFileSync(values.chart, drawChart(run));
  process.exitCode = run.passed ? 0 : 1;
} catch (error) {
  await interrupted;
  throw error;
}
