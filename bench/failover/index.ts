// Usage: npm run bench:failover -- [reads] [writes] [throughput]
import { startMariadb } from '../../harness/mariadb';
import { startPostgres } from '../../harness/postgres';
import { findProgram } from '../../harness/sandbox';
import { judged, machine, median, printTable } from '../support/harness.js';
import { clients } from './clients';
import { readTrial, throughputTrial, writeTrial } from './trials';

const RUNS = 3;
const FAULTS = { crash: 'crash', silence: 'freeze' };
const starters = { pg: startPostgres, mysql: startMariadb };
const plainPools = { pg: 'pg.Pool', mysql: 'mysql2 pool' };

if (!findProgram('haproxy') || !findProgram('mariadbd')) {
  throw new Error('This needs HAProxy and MariaDB. On Debian or Ubuntu: apt-get install haproxy mariadb-server');
}
process.on('SIGINT', () => process.exit(130));

// When PoolCluster removes a node, it throws the error of that node's pool where nobody can catch it.
process.on('uncaughtException', (error) => {
  if (!error.fatal) throw error;
});

const seconds = (ms) => (ms === Infinity ? 'never' : `${(ms / 1000).toFixed(2)} s`);
const isOurs = (name) => name.startsWith('spillway');

/** Times are medians. Counts are the worst of the runs. */
async function summarise(label, trial) {
  console.error(`${label}…`);
  const runs = [];
  while (runs.length < RUNS) runs.push(await trial());
  const pick = (key) =>
    (['stall', 'back', 'resume'].includes(key) ? median : (all) => Math.max(...all))(runs.map((run) => run[key]));
  return Object.fromEntries(Object.keys(runs[0]).map((key) => [key, pick(key)]));
}

async function withFleet(database, work) {
  const fleet = await starters[database]({ replicas: 2 });
  await work(fleet).finally(fleet.close);
}

const parts = {
  async reads() {
    const rows = [];
    for (const database of Object.keys(clients)) {
      await withFleet(database, async (fleet) => {
        for (const [name, open] of Object.entries(clients[database]).filter(
          ([each]) => each !== plainPools[database],
        )) {
          for (const [fault, method] of Object.entries(FAULTS)) {
            rows.push({
              name,
              fault,
              ...(await summarise(`reads, ${name}, ${fault}`, () => readTrial(fleet, open, method))),
            });
          }
        }
      });
    }
    const haproxy = (fault) => rows.find((row) => row.name.includes('HAProxy') && row.fault === fault).stall;
    const allowed = ({ name, fault }) =>
      fault === 'crash' ? haproxy(fault) / 10 : name.includes('250') ? haproxy(fault) : 2600;
    printTable('Reads while the preferred replica fails for about 4 s', [
      ['fault', 'client', 'failed', 'hanging', 'longest stall', 'used again after'],
      ...rows
        .sort((a, b) => a.fault.localeCompare(b.fault))
        .map((row) => {
          const judge = (text, met) => judged(text, met || !isOurs(row.name));
          const stall = judge(row.stall === Infinity ? 'no end' : seconds(row.stall), row.stall <= allowed(row));
          return [
            row.fault,
            row.name,
            judge(row.failed, !row.failed),
            judge(row.hanging, !row.hanging),
            stall,
            judge(seconds(row.back), row.back <= 1600),
          ];
        }),
    ]);
  },

  async writes() {
    const rows = [['fault', 'client', 'failed', 'hanging', 'resumed after', 'twice', 'to the old primary']];
    for (const [fault, method] of Object.entries(FAULTS)) {
      for (const database of Object.keys(clients)) {
        for (const [name, open] of Object.entries(clients[database]).filter(
          ([each]) => each !== plainPools[database] && !each.includes('250'),
        )) {
          const row = await summarise(`writes, ${name}, ${fault}`, () => writeTrial(starters[database], open, method));
          const judge = (value, most, text = value) => judged(text, value <= most || !isOurs(name));
          rows.push([
            fault,
            name,
            judge(row.failed, 16),
            judge(row.hanging, 0),
            judge(row.resume, 1100, seconds(row.resume)),
            judge(row.twice, 0),
            judge(row.toOld, 0),
          ]);
        }
      }
    }
    printTable('Writes while the primary fails and its replica is promoted', rows);
  },

  async throughput() {
    const rows = [['client', 'queries per second', 'the driver’s own pool', 'ratio']];
    for (const database of Object.keys(clients)) {
      await withFleet(database, async (fleet) => {
        const names = [`spillway/${database}`, plainPools[database]];
        const rates = [[], []];
        for (let round = 0; round < 15; round++) {
          for (const index of round % 2 ? [0, 1] : [1, 0])
            rates[index].push(await throughputTrial(fleet, clients[database][names[index]]));
        }
        const ratio = median(rates[0].map((rate, round) => rate / rates[1][round]));
        rows.push([
          names[0],
          ...rates.map((each) => Math.round(median(each))),
          judged(`${Math.round(ratio * 100)}%`, ratio >= 0.95),
        ]);
      });
    }
    printTable('No fault; medians of 15 paired rounds', rows);
  },
};

console.log(machine);
for (const part of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)) await parts[part]();
// Peers that hang keep their sockets open.
process.exit();
