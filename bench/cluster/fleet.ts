import { setTimeout as sleep } from 'node:timers/promises';
import type { Server } from '../../harness/fleet';
import { span } from '../support/command';
import type { Database } from '../support/databases';
import { clock, startRemote } from '../support/remote';

/** The milliseconds over which a peak is counted. */
const SLICE = 100;

/** Reads a growing count for each server until `done`, and gives its rate, its growth and the most in one slice. */
async function watch(counts: () => number[], done: Promise<unknown>) {
  const [start, samples] = [clock(), [{ at: clock(), counts: counts() }]];
  const timer = setInterval(() => samples.push({ at: clock(), counts: counts() }), SLICE);
  await done;
  clearInterval(timer);
  return counts().map((last, index) => {
    const total = last - samples[0].counts[index];
    const slices = samples
      .slice(1)
      .map(
        ({ at, counts }, before) =>
          (counts[index] - samples[before].counts[index]) * Math.min(1, SLICE / (at - samples[before].at)),
      );
    return { total, rate: (total * 1000) / (clock() - start), peak: Math.round(Math.max(0, ...slices)) };
  });
}

async function makeRoom({ plain }: Database, servers: Server[]): Promise<void> {
  if (plain !== 'pg.Pool')
    return void (await Promise.all(servers.map((each) => each.admin('set global max_connections = 700'))));
  // A replica must allow as many as its primary.
  for (const server of servers.toReversed()) {
    await server.admin('alter system set max_connections = 700');
    await server.stop();
    await server.start();
  }
}

/** Gives the rows of a table: what is counted, and how many on db1 (the first primary), db2 (the next) and db3. */
export async function measureFleet(database: Database, clusters: number): Promise<unknown[][]> {
  const { servers, url, close } = await database.start({ replicas: 2 });
  const [old, successor, other] = servers;
  await makeRoom(database, servers);
  const remote = startRemote(new URL('fleet-worker.ts', import.meta.url));
  await remote.call('open', url(), clusters);
  const counters = servers.map(({ proxy }) => proxy.count(database.check));
  const countChecks = () => counters.map(({ value }) => value);
  const countLogins = () => servers.map(({ proxy }) => proxy.accepted);
  const watchBoth = (done) => Promise.all([watch(countChecks, done), watch(countLogins, done)]);
  const rows = [];
  const note = (what: string, figures: number[]) => rows.push([what, ...figures.map(Math.round)]);
  const column = (all, key: string): number[] => all.map((each) => each[key]);

  await sleep(2000);
  const [checks, logins] = await watchBoth(sleep(12_000));
  note(
    'idle: connections',
    servers.map(({ proxy }) => proxy.open),
  );
  note('idle: checks a second', column(checks, 'rate'));
  note('idle: most checks in 0.1 s', column(checks, 'peak'));
  note('idle: logins a second', column(logins, 'rate'));

  for (const side of ['writer', 'reader', 'reader']) await remote.call('callEach', side, 'select 1');
  note(
    'after one write and two reads each: connections',
    servers.map(({ proxy }) => proxy.open),
  );

  old.proxy.crash();
  await sleep(100);
  const writes = remote.call('callEach', 'writer', 'insert into items values (1)');
  const [urgent] = await watchBoth(sleep(2000));
  note('no primary, a write waiting in each: checks a second', column(urgent, 'rate'));
  const promotion = successor.promote().then(clock);
  const [, burst] = await watchBoth(
    promotion.then(() => other.follow(successor)).then(() => Promise.all([writes, sleep(2000)])),
  );
  note('after the promotion: logins', column(burst, 'total'));
  note('after the promotion: most logins in 0.1 s', column(burst, 'peak'));
  const [ends, promotedAt] = await Promise.all([writes, promotion]);
  const written = ends.filter(Number.isFinite);
  rows.push(['after the promotion: failed writes', '', ends.length - written.length, '']);
  rows.push(['after the promotion: the last write took', '', span(Math.max(...written) - promotedAt), '']);

  await remote.call('close');
  remote.close();
  await close();
  return rows;
}
