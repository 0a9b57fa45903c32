import { setTimeout as sleep } from 'node:timers/promises';
import { openShop } from '../examples/postgres-failover';
import type { Fleet, Server } from '../harness/fleet';
import { failures, slowest, startLoad, timeToServe, type Result } from '../harness/load';

const TICK = 500;

/** The queries that each server answered in half a second. */
export type Tick = { kind: 'tick'; reads: number[]; writes: number[] };
/** A `fault` is what is done to a server, and an `event` is what the cluster reports. */
export type Remark = { kind: 'fault' | 'event'; text: string };
/** `at` is the milliseconds since the start. */
export type Entry = (Tick | Remark) & { at: number };
export type Run = Awaited<ReturnType<typeof runScenario>>;

type Trio = [Server, Server, Server];
type Step = [second: number, fault?: string, cause?: () => unknown];

/** What happens, by the second at which it does. */
const story = ([db1, db2, db3]: Trio): Step[] => [
  [2, 'db2 crashes', () => db2.proxy.crash()],
  [4, 'db2 returns', () => db2.proxy.restore()],
  [6.5, 'db2 freezes', () => db2.proxy.freeze()],
  [10.5, 'db2 returns', () => db2.proxy.restore()],
  // At the worst moment: it has carried out a COMMIT, and not yet said so.
  [14, 'db1 crashes', () => db1.proxy.cutAt('COMMIT', 'after').then(() => db1.proxy.crash())],
  [15.5, 'db2 is promoted', () => db2.promote().then(() => db3.follow(db2))],
  [18, 'db1 returns, writable', () => db1.proxy.restore()],
  [21],
];

const tally = (names: string[], results: Result[]): number[] =>
  names.map((name) => results.filter((result) => result.server === name).length);

/** Runs a steady load through the faults. `show` hears each `tick`, `fault` and `event` as it comes. */
export async function runScenario(fleet: Fleet, show: (entry: Entry) => void) {
  const servers = fleet.servers as Trio;
  const names = servers.map((server) => server.name);
  const shop = openShop(fleet.url());
  await shop.db.ready();
  const start = performance.now();
  const log: Entry[] = [];
  const note = (what: Tick | Remark): void => {
    const entry = { ...what, at: performance.now() - start };
    log.push(entry);
    show(entry);
  };
  for (const event of ['down', 'up', 'primary'] as const) {
    shop.db.on(event, ({ port, role }: { port: number; role: string }) => {
      const remark = role === 'deposed' ? ' (deposed, so it gets no queries)' : '';
      note({ kind: 'event', text: `${event} ${servers.find((server) => server.port === port)?.name}${remark}` });
    });
  }

  const reads = startLoad(shop.read, { workers: 8, pause: 10 });
  const readBacks: boolean[] = [];
  const save = async (id: number): Promise<string> => {
    const { server, seen } = await shop.save(id);
    readBacks.push(seen);
    return server;
  };
  const writes = startLoad(save, { workers: 3, pause: 10 });
  const counted = { reads: 0, writes: 0 };
  const ticker = setInterval(() => {
    note({
      kind: 'tick',
      reads: tally(names, reads.results.slice(counted.reads)),
      writes: tally(names, writes.results.slice(counted.writes)),
    });
    Object.assign(counted, { reads: reads.results.length, writes: writes.results.length });
  }, TICK);
  for (const [second, fault, cause] of story(servers)) {
    await sleep(start + second * 1000 + 50 - performance.now());
    if (fault) note({ kind: 'fault', text: fault });
    await cause?.();
  }
  clearInterval(ticker);
  const hanging = (await reads.stop()) + (await writes.stop());
  await shop.db.end({ force: true });

  const timesOf = (fault: string): number[] =>
    log.filter((entry) => entry.kind === 'fault' && entry.text === fault).map((entry) => entry.at + start);
  const promotion = timesOf('db2 is promoted')[0]!;
  // The new primary's table is the judge of what was committed.
  const rows = await servers[1].admin('select id::int, count(*)::int as copies from items group by id');
  const ids = new Set(rows.map(({ id }) => id));
  const faults = {
    failedReads: failures(reads.results).length,
    staleReads: readBacks.filter((seen) => !seen).length,
    failedTransactions: failures(writes.results).length,
    doubled: rows.filter(({ copies }) => copies !== 1).length,
    lost: writes.results.filter(({ error, number }) => !error && !ids.has(number)).length,
    hanging,
  };
  const summary = {
    ...faults,
    reads: reads.results.length,
    readBacks: readBacks.length,
    transactions: writes.results.length,
    longestStall: slowest(reads.results),
    failBack: timesOf('db2 returns').map((at) => timeToServe(reads.results, 'db2', at)),
    resume: timeToServe(writes.results, 'db2', promotion),
  };
  const recovered = [...summary.failBack, summary.resume].every(Number.isFinite);
  return { names, log, summary, passed: recovered && Object.values(faults).every((count) => count === 0) };
}
