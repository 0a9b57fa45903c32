import { setTimeout as sleep } from 'node:timers/promises';
import type { Server } from '../../harness/fleet';
import { slowest } from '../../harness/load';
import { isOurs } from '../support/databases';
import { clock } from '../support/remote';
import { between, failed, firstAnswer, shareOf, startTrial, type Field } from './trial';
import type { Call } from './worker';

export type Fault = 'crash' | 'freeze';

/** db2 fails for `length` milliseconds, and then has 2 s to be used again. */
export async function replicaFails(database: Field, servers: Server[], fault: Fault, length: number) {
  const trial = await startTrial(database, servers, 'read');
  const faultAt = clock();
  await trial.onLinks(servers[1], (proxy) => proxy[fault]());
  await sleep(length);
  await trial.onLinks(servers[1], (proxy) => proxy.restore());
  const restoredAt = clock();
  await sleep(2000);
  return (await trial.stop(300)).map(({ name, calls }) => ({
    name,
    failed: failed(calls),
    slowest: slowest(calls.filter(({ at }) => at > faultAt)),
    back: firstAnswer(calls, servers[1], restoredAt),
    trace: { calls, faultAt, restoredAt },
  }));
}

/** The milliseconds from `since` until `server` gets at least 40% of the next half second's reads. */
function timeToShare(calls: Call[], { name }: Server, since: number): number {
  const isFair = ({ server, sent }: Call): boolean =>
    server === name &&
    sent + 500 <= calls.at(-1).sent &&
    shareOf(between(calls, sent, sent + 500), (call) => call.server === name) >= 0.4;
  return (between(calls, since).find(isFair)?.sent ?? Infinity) - since;
}

/** db2 is 200 ms slower for 10 s, and then has 5 s to get its share back. */
export async function replicaSlows(database: Field, servers: Server[], cause: 'link' | 'queries') {
  const [primary, slow] = servers;
  const trial = await startTrial(database, servers, cause === 'link' ? 'read' : 'delayed');
  const delay = (ms: number) =>
    cause === 'link'
      ? trial.onLinks(slow, (proxy) => proxy.delay(ms))
      : primary.admin(`update delays set seconds = ${ms / 1000} where name = '${slow.name}'`);
  await delay(200);
  const faultAt = clock();
  await sleep(10_000);
  await delay(0);
  const restoredAt = clock();
  await sleep(5500);
  return (await trial.stop()).map(({ name, calls }) => ({
    name,
    failed: failed(calls),
    slow: shareOf(between(calls, faultAt, restoredAt), ({ sent, at }) => at - sent > 100),
    back: timeToShare(calls, slow, restoredAt),
    trace: { calls, faultAt, restoredAt },
  }));
}

/** Nothing is wrong with any one host, so nothing should be sent twice or elsewhere. */
export async function hostsAreEqual(database: Field, servers: Server[], load: 'mixed' | 'jitter' | 'saturated') {
  // Two busy processes leave a small machine nothing for the peers.
  const names = database.names.filter((name) => load !== 'saturated' || isOurs(name));
  const prepare = (link) => load === 'jitter' && link.delay(80, { jitter: 30 });
  const trial = await startTrial({ ...database, names, prepare }, servers, load === 'mixed' ? 'mixed' : 'read');
  if (load === 'saturated') await Promise.all(trial.entrants.map(({ remote }) => remote.call('saturate', 200)));
  const startedAt = clock();
  const counters = trial.entrants.map(({ proxies }) =>
    proxies.map((proxy) => [proxy.count(database.check), proxy.count(database.ping)]),
  );
  await sleep(8000);
  return (await trial.stop()).map(({ name, calls, sent }, index) => {
    const [regular, ...asked] = counters[index].map(([checks, pings]) => checks.value + pings.value);
    const measured = between(calls, startedAt);
    return {
      name,
      failed: failed(calls),
      hedges: (sent - calls.length) / measured.length,
      // The primary runs no reads, so it shows how many questions a host gets anyway.
      pings: asked.reduce((sum, count) => sum + Math.max(0, count - regular), 0) / measured.length,
      shares: servers.map((each) => shareOf(measured, ({ server }) => server === each.name)),
    };
  });
}

/** The primary fails. Its replica is promoted a second later; 2 s after that, the old primary is back and writable. */
export async function primaryFails(database: Field, fault: Fault) {
  const fleet = await database.start({ replicas: 1 });
  const [old, successor] = fleet.servers;
  const trial = await startTrial(database, fleet.servers, 'write', 'transaction');
  await trial.onLinks(old, (proxy) => proxy[fault]());
  await sleep(1000);
  await successor.promote();
  const promotedAt = clock();
  await sleep(2000);
  await trial.onLinks(old, (proxy) => proxy.restore({ thaw: true }));
  await sleep(1500);
  const entrants = await trial.stop(500);
  const ids = (await successor.admin('select id from items')).map(({ id }) => Number(id));
  await fleet.close();
  return entrants.map(({ name, calls }) => {
    const copies = calls.map(({ number }) => ids.filter((id) => id === number).length);
    const [writes, transactions] = ['write', 'transaction'].map((job) => calls.filter((call) => call.job === job));
    return {
      name,
      writes: failed(writes),
      transactions: failed(transactions),
      resumed: firstAnswer(calls, successor, promotedAt),
      twice: copies.filter((count) => count > 1).length,
      lost: calls.filter(({ server }, index) => server !== undefined && copies[index] === 0).length,
    };
  });
}

/** Each call writes a row and reads it back, with the replicas 5 ms behind. */
export async function replicasLag(database: Field, servers: Server[]) {
  for (const replica of servers.slice(1)) await replica.setApplyDelay(5);
  const trial = await startTrial(database, servers, 'pair');
  await sleep(4000);
  const entrants = await trial.stop(10_000);
  for (const replica of servers.slice(1)) await replica.setApplyDelay(0);
  return entrants.map(({ name, calls }) => ({
    name,
    failed: failed(calls),
    stale: shareOf(calls, ({ server }) => server === 'stale'),
    fromReplica: shareOf(calls, ({ server }) => server !== undefined && server !== servers[0].name),
  }));
}
