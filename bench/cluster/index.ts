// Usage: npm run bench:cluster -- [case …] [pg | mysql] [--rounds 40] [--clusters 200]
import { percent, readCommand } from '../support/command';
import { judged, printTable } from '../support/harness.js';
import { measureFleet } from './fleet';
import { closeClient, compare, compareThroughput, openClient } from './throughput';

const atLeast = (ratio, least) => judged(percent(ratio, 0), ratio >= least);

/** Each gives the rows of one database, on a primary and one replica. */
const cases = {
  throughput: {
    title: 'No fault: `select 1` from 16 callers on 10 connections',
    heading: ['client', 'side', 'a second', 'the driver’s own pool', 'ratio', 'processor time, over the driver’s'],
    async *rows({ plain, ours }, servers) {
      for (const builder of ['', ' under Kysely']) {
        for (const side of ['writer', 'reader']) {
          const [own, row] = await compareThroughput([plain + builder, ours + builder], servers, side, rounds);
          const rates = [row.rate, own.rate].map(Math.round);
          yield [row.name, side, ...rates, atLeast(row.ratio, 0.95), percent(row.cpuRatio, 0)];
        }
      }
    },
  },

  session: {
    title: 'An insert, and a read of its row',
    heading: ['client', 'callers', 'in a session', 'without', 'ratio'],
    async *rows({ ours }, servers) {
      const contenders = ['pair', 'pairInSession'].map((job) => ({ name: ours, job }));
      for (const callers of [1, 16]) {
        const [without, row] = await compare(contenders, servers, { rounds: rounds / 2, callers });
        const times = [row, without].map(({ rate }) => `${((1000 * callers) / rate).toFixed(2)} ms`);
        yield [ours, callers, ...times, judged((1 / row.ratio).toFixed(2), row.ratio >= 0.5)];
      }
    },
  },

  transaction: {
    title: 'One insert in `db.transaction`, and between a hand-written `BEGIN` and `COMMIT` on the driver’s own pool',
    heading: ['client', 'callers', 'a second', 'by hand', 'ratio'],
    async *rows({ plain, ours }, servers) {
      const contenders = [plain, ours].map((name) => ({ name, job: 'transaction' }));
      for (const callers of [1, 16]) {
        const [byHand, row] = await compare(contenders, servers, { rounds: rounds / 2, callers });
        yield [ours, callers, Math.round(row.rate), Math.round(byHand.rate), atLeast(row.ratio, 0.75)];
      }
    },
  },

  memory: {
    title: 'The heap over a million sessions, of which one in a hundred writes and reads',
    heading: ['client', 'after 100,000', 'after 1,000,000', 'growth for each session'],
    async *rows({ ours }, servers) {
      const remote = await openClient(ours, servers, []);
      const early = await remote.call('heapAfter', 'session', 16, 100_000);
      const late = await remote.call('heapAfter', 'session', 16, 900_000);
      await closeClient(remote);
      const growth = (late - early) / 900_000;
      const sizes = [early, late].map((bytes) => `${(bytes / 1e6).toFixed(1)} MB`);
      yield [ours, ...sizes, judged(`${growth.toFixed(2)} bytes`, growth < 1)];
    },
  },
};

const { values, chosen, databases } = readCommand([...Object.keys(cases), 'fleet'], {
  rounds: { type: 'string', default: '40' },
  clusters: { type: 'string', default: '200' },
});
const rounds = Number(values.rounds);
console.log('Rates and ratios are medians, over rounds of 0.1 s in which two processes take turns.');

for (const name of chosen.filter((each) => each in cases)) {
  const rows = [cases[name].heading];
  for (const database of databases) {
    console.error(`${database.ours}: ${name}…`);
    const { servers, close } = await database.start({ replicas: 1 });
    await servers[0].admin('create index items_id on items (id)');
    for await (const row of cases[name].rows(database, servers)) rows.push(row);
    await close();
  }
  printTable(cases[name].title, rows);
}

for (const database of chosen.includes('fleet') ? databases : []) {
  console.error(`${database.ours}: fleet…`);
  const heading = ['', 'db1, which crashes', 'db2, which is promoted', 'db3'];
  printTable(`${values.clusters} clusters of ${database.ours} on three servers`, [
    heading,
    ...(await measureFleet(database, Number(values.clusters))),
  ]);
}
process.exit();
