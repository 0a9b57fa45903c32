// Usage: npm run bench:failover -- [case …] [pg | mysql] [--ours] [--runs 3] [--chart docs/latency.svg]
import { writeFileSync } from 'node:fs';
import { requireProgram } from '../../harness/sandbox';
import { compareThroughput } from '../cluster/throughput';
import { percent, readCommand, span } from '../support/command';
import { isOurs } from '../support/databases';
import { judged, median, printTable } from '../support/harness.js';
import { hostsAreEqual, primaryFails, replicaFails, replicasLag, replicaSlows } from './cases';
import { drawChart } from './chart';
import { RATE } from './trial';

/** A column: its heading, its figure, how that is written, and the most that spillway may have. */
const column = (heading, key, format = String, most = Infinity) => ({
  heading,
  cell: (row) => judged(format(row[key], row), row[key] <= most || !isOurs(row.name)),
});
const ofOurs = (format) => (value, row) => (isOurs(row.name) ? format(value) : '');
const stall = (ms) => (ms === Infinity ? 'no answer' : span(ms));
const failedReads = column('failed', 'failed', String, 0);

const fails = (title, hosts, fault) => ({
  title,
  repeated: true,
  run: (database, servers) => replicaFails(database, servers.slice(0, hosts), fault, fault === 'crash' ? 1500 : 4000),
  columns: [
    failedReads,
    column('slowest read', 'slowest', stall, fault === 'crash' ? 100 : 250),
    column('used again after', 'back', span, 1600),
  ],
});

const slows = (title, cause, most) => ({
  title: `${title} for 10 s`,
  run: (database, servers) => replicaSlows(database, servers, cause),
  columns: [
    failedReads,
    column('reads over 0.1 s', 'slow', percent, most),
    column('fair share again after', 'back', span, 5000),
  ],
});

const equal = (title, load) => ({
  title: `${title}, for 8 s`,
  run: (database, servers) => hostsAreEqual(database, servers, load),
  columns: [
    failedReads,
    column('hedges', 'hedges', ofOurs(percent), 0.02),
    column('extra pings', 'pings', ofOurs(percent)),
    {
      heading: 'primary : replicas',
      cell: ({ name, shares: [primary, ...replicas] }) =>
        judged(
          `${percent(primary, 0)} : ${replicas.map((share) => percent(share, 0)).join(' : ')}`,
          !isOurs(name) || (primary < 0.01 && Math.min(...replicas) >= 0.4),
        ),
    },
  ],
});

const promotion = (title, fault) => ({
  title: `${title} and its replica is promoted 1 s later; half the calls are transactions`,
  repeated: true,
  run: (database) => primaryFails(database, fault),
  columns: [
    // Those that were sent are never repeated, and there are ten connections.
    column('failed writes', 'writes', String, 10),
    column('failed transactions', 'transactions'),
    column('resumed after', 'resumed', span, 500),
    column('applied twice', 'twice', String, 0),
    column('acknowledged and lost', 'lost', String, 0),
  ],
});

const cases = {
  crash: fails('One of two replicas crashes for 1.5 s', 3, 'crash'),
  'crash-alone': fails('The only replica crashes for 1.5 s', 2, 'crash'),
  silence: fails('One of two replicas is silent for 4 s', 3, 'freeze'),
  'silence-alone': fails('The only replica is silent for 4 s', 2, 'freeze'),
  'slow-link': slows('One of two replicas is behind a 200 ms link', 'link', 0.03),
  'slow-queries': slows('One of two replicas takes 200 ms longer over each query', 'queries', 0.08),
  mixed: equal('Healthy hosts, and one query in seven takes 0.6 s', 'mixed'),
  jitter: equal('Every link has round trips of 80 ± 30 ms', 'jitter'),
  saturated: equal('The client’s processor is always busy, for up to 200 ms at a time', 'saturated'),
  stale: {
    title: 'A row is written and read back, with the replicas 5 ms behind; spillway in `db.session`',
    run: replicasLag,
    columns: [failedReads, column('stale', 'stale', percent, 0), column('from a replica', 'fromReplica', percent)],
  },
  'primary-crash': promotion('The primary crashes', 'crash'),
  'primary-silence': promotion('The primary goes silent', 'freeze'),
};

const { values, chosen, databases } = readCommand([...Object.keys(cases), 'throughput'], {
  ours: { type: 'boolean' },
  runs: { type: 'string', default: '3' },
  chart: { type: 'string', default: 'docs/latency.svg' },
});
const comparesPostgres = !values.ours && databases.some(({ plain }) => plain === 'pg.Pool');
if (comparesPostgres) requireProgram('haproxy');
console.log(`Each client starts ${RATE} calls a second, in a process of its own, with the default options.`);
console.log(
  `A fault is run ${values.runs} times: times are medians, and counts the worst. A call that hangs has failed.`,
);

/** One row from a client's runs. */
function combine(runs) {
  const figure = (key) => {
    const all = runs.map((run) => run[key]);
    if (typeof all[0] !== 'number') return all[0];
    return ['slowest', 'back', 'resumed'].includes(key) ? median(all) : Math.max(...all);
  };
  const typical = runs.find((run) => run.slowest === figure('slowest'));
  return { ...Object.fromEntries(Object.keys(runs[0]).map((key) => [key, figure(key)])), trace: typical.trace };
}

const results = Object.fromEntries(chosen.map((name) => [name, []]));
for (const database of databases) {
  const { ours, plain } = database;
  const peers = values.ours ? [] : database.peers;
  const field = { ...database, names: [ours, `${ours} under Kysely`, ...(values.ours ? [] : [plain]), ...peers] };
  const { servers, close } = await database.start({ replicas: 2 });
  await servers[0].admin(
    'create index items_id on items (id)',
    'create table delays (name text, seconds float)',
    `insert into delays values ('db2', 0)`,
    'grant select on delays to app',
  );
  for (const name of chosen) {
    console.error(`${ours}: ${name}…`);
    if (name === 'throughput') {
      const names = [plain, ours, ...peers];
      results[name].push(...(await compareThroughput(names, servers.slice(0, 2), 'reader', 20)));
      continue;
    }
    const { run, repeated } = cases[name];
    const runs = [];
    while (runs.length < (repeated ? Number(values.runs) : 1)) runs.push(await run(field, servers));
    results[name].push(...runs[0].map((_, client) => combine(runs.map((each) => each[client]))));
  }
  await close();
}

const show = (title, columns, rows) =>
  printTable(title, [
    ['client', ...columns.map(({ heading }) => heading)],
    ...rows.map((row) => [row.name, ...columns.map(({ cell }) => cell(row))]),
  ]);
for (const name of chosen.filter((each) => each in cases)) show(cases[name].title, cases[name].columns, results[name]);

if (results.throughput) {
  const cell = ({ name, ratio }) => judged(percent(ratio, 0), ratio >= 0.95 || !isOurs(name));
  const columns = [column('reads a second', 'rate', Math.round), { heading: 'over the driver’s own pool', cell }];
  show('No fault; 16 callers, and medians of rounds in which the clients take turns', columns, results.throughput);
}

const COMPARED = ['spillway/pg', 'pg.Pool', 'postgres.js', 'pg.Pool behind HAProxy'];
const rowsOf = (name) => COMPARED.map((client) => results[name].find((row) => row.name === client));
const ran = (...names) => comparesPostgres && names.every((name) => name in results);

if (ran('silence', 'slow-link')) {
  const panels = { 'One of two replicas is silent': rowsOf('silence'), 'One is 200 ms slower': rowsOf('slow-link') };
  writeFileSync(values.chart, drawChart(panels));
  console.error(`Wrote ${values.chart}`);
}

if (ran('crash', 'silence', 'stale', 'primary-crash')) {
  const line = (heading, name, format) => [heading, ...rowsOf(name).map(format)];
  printTable('In short, on PostgreSQL', [
    ['', ...COMPARED],
    line('Failed reads, as a replica crashes', 'crash', (row) => row.failed),
    line('Failed reads, as a replica goes silent', 'silence', (row) => row.failed),
    line('Slowest read, as a replica goes silent', 'silence', (row) => stall(row.slowest)),
    line('Stale reads, just after a write', 'stale', (row) => percent(row.stale, 0)),
    line('Failed transactions, in a failover', 'primary-crash', (row) => row.transactions),
  ]);
}
process.exit();
