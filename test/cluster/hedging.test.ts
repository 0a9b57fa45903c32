import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { failures, startLoad } from '../../harness/load';
import { sleep, times, track } from '../support/core';
import { clusterOf, databases, idsOn, postgres } from '../support/databases';

/** No check times out, so only a hedge can save a read. */
const PATIENT = { checkTimeout: '1h' };
/** A host may be late by twice its round trip, which on this link is more than a busy machine adds. */
const FAR = 200;

const blockEventLoop = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

describe.for(databases)('$name', (kind) => {
  if (!kind.present) return void it.skip('is not installed');
  let fleet, db1, db2, db3;
  beforeAll(async () => {
    fleet = await kind.start({ replicas: 2 });
    [db1, db2, db3] = fleet.servers;
  });
  afterEach(async () => {
    for (const { proxy } of fleet.servers) (await proxy.restore({ thaw: true })).clear();
  });
  afterAll(() => fleet?.close());

  async function open(servers = fleet.servers, options?) {
    const { db, where } = clusterOf(kind, fleet.url(servers), { balancer: PATIENT, ...options });
    await expect.poll(() => db.status().every(({ up }) => up)).toBe(true);
    return {
      db,
      /** One field of every host's status. */
      each: (field) => db.status().map((host) => host[field]),
      visits: async (count) => (await Promise.all(times(count, () => where(db.reader)))).sort().join(' '),
      /** Takes `seconds` on db2, and no time elsewhere. */
      async read(seconds, target = db.reader) {
        const rest = kind.sleep(`case when ${kind.serverName} = 'db2' then ${seconds} else 0 end`);
        return (await kind.query(target, `select ${kind.serverName} as name, ${rest} as nap`))[0].name;
      },
    };
  }

  /** A cluster that reads from db2 while it can, and has a connection to it. */
  async function openOnDb2(servers = [db1, db2], options?) {
    const hosts = servers.map(({ host, port }, priority) => ({ host, port, priority }));
    const cluster = await open(servers, { hosts, ...options });
    await expect.poll(() => cluster.read(0)).toBe('db2');
    return cluster;
  }

  async function runningOnDb2() {
    const view =
      kind === postgres
        ? `pg_stat_activity where state = 'active' and query`
        : 'information_schema.processlist where info';
    return (await db2.admin(`select 1 from ${view} like '%as nap'`)).length;
  }

  describe('a hedge', () => {
    it.for([
      ['a query', 'db3'],
      ['a borrowed connection', 'db1'],
    ])('answers %s on a silent replica from %s, and the loser is cancelled', async ([way, expected]) => {
      const { db, read, each } = await openOnDb2(expected === 'db3' ? [db1, db2, db3] : [db1, db2]);
      const borrowed = way === 'a query' ? undefined : await kind.connect(db.reader);
      const [hedges, cancellations] = [each('hedges')[1], each('cancellations')[1]];
      const [sent, kills] = [db2.proxy.count('as nap'), db2.proxy.count('KILL QUERY')];
      const answer = read(40, borrowed);
      await expect.poll(() => sent.value, { interval: 1 }).toBe(1);
      db2.proxy.freeze();
      expect([await answer, await read(0, borrowed), await read(0)]).toEqual(times(3, () => expected));
      borrowed?.release();
      expect([each('hedges')[1] - hedges, each('cancellations')[1] - cancellations]).toEqual([1, 1]);
      await expect.poll(runningOnDb2).toBe(1);

      await db2.proxy.restore({ thaw: true });
      await expect.poll(runningOnDb2).toBe(0);
      // MariaDB would end the sleep by itself, on finding its client gone.
      if (kind !== postgres) await expect.poll(() => kills.value).toBe(1);
      await expect.poll(() => read(0)).toBe('db2');
    });

    it('is not made for a slow query, or after a blocked event loop', async () => {
      db2.proxy.delay(FAR);
      const { read, each } = await openOnDb2();
      const [elsewhere, [, before]] = [db1.proxy.count('as nap'), each('hedges')];
      expect(await read(1)).toBe('db2');

      const answer = read(1);
      // The proxy shares the event loop, so the host is quiet for all that time, with a question open.
      for (const pause of [20, 20]) await sleep(pause).then(() => blockEventLoop(4 * FAR));
      expect([await answer, each('hedges')[1] - before, elsewhere.value]).toEqual(['db2', 0, 0]);
    });

    it('is never made of a write, or of a read on the primary', async () => {
      const { db, each } = await open();
      const alone = await open([db1]);
      await Promise.all([kind.query(db.writer, 'select 1'), alone.read(0)]);
      const counters = fleet.servers.map(({ proxy }) => proxy.count('insert into'));
      db1.proxy.freeze();
      const calls = [kind.query(db.writer, 'insert into items values (1)'), alone.read(0)];
      const states = calls.map(track);
      await sleep(500);
      expect(states.map(({ state }) => state)).toEqual(['pending', 'pending']);
      await db1.proxy.restore({ thaw: true });
      await Promise.all(calls);
      expect([counters.map(({ value }) => value), await idsOn(db1)]).toEqual([[1, 0, 0], [1]]);
      expect([...each('hedges'), ...alone.each('hedges')]).toEqual([0, 0, 0, 0]);
    });

    it('is not made with repeatReads off', async () => {
      const { read, each } = await openOnDb2([db1, db2], { repeatReads: false });
      const sent = db2.proxy.count('as nap');
      const answer = read(0.3);
      await expect.poll(() => sent.value, { interval: 1 }).toBe(1);
      db2.proxy.freeze();
      await sleep(500);
      await db2.proxy.restore({ thaw: true });
      expect([await answer, each('hedges')]).toEqual(['db2', [0, 0]]);
    });

    it('is capped, when a replica keeps going quiet', async () => {
      const startedAt = performance.now();
      const { db, read, each } = await openOnDb2();
      for (let round = 0; round < 4; round++) {
        const fill = async () => {
          const borrowed = await Promise.all(times(10, () => kind.connect(db.reader)));
          for (const connection of borrowed) connection.release();
          return each('reader')[1].size;
        };
        await expect.poll(fill).toBe(10);
        await expect.poll(() => read(0)).toBe('db2');
        db2.proxy.freeze();
        const reads = Promise.all(times(10, () => read(0)));
        await Promise.race([reads, sleep(300)]);
        await db2.proxy.restore({ thaw: true });
        await reads;
      }
      // A burst of twenty, one more each second, and one for every fifty reads.
      expect(each('hedges')[1]).toBeLessThanOrEqual(20 + (performance.now() - startedAt) / 1000 + 2);
      expect(each('hedges')[1]).toBeGreaterThanOrEqual(10);
    });
  });

  describe('a slow replica', () => {
    it('is avoided for its link, and then used again', async () => {
      const { each, visits } = await open();
      db2.proxy.delay(FAR);
      await expect.poll(() => each('latency')[1]).toBeGreaterThan(0.9 * FAR);
      await expect.poll(() => each('avoided')).toEqual([false, true, false]);
      await expect.poll(() => visits(4)).toBe('db3 db3 db3 db3');

      db2.proxy.delay(0);
      await expect.poll(() => visits(2)).toBe('db2 db3');
      expect(each('latency')[1]).toBeLessThan(0.9 * FAR);
      expect(each('up')).toEqual([true, true, true]);
    });

    it('is avoided for its queries alone, and samples bring it back', async () => {
      const { each, read } = await open();
      let seconds = 0.3;
      const load = startLoad(() => read(seconds), { workers: 4, pause: 10 });
      onTestFinished(load.stop);
      const recent = () => load.results.slice(-60).filter(({ server }) => server === 'db2').length;
      await expect.poll(() => load.results.length >= 60 && recent() <= 3 && each('avoided')[1]).toBe(true);
      seconds = 0;
      await expect.poll(recent).toBeGreaterThanOrEqual(20);
      expect(failures(load.results)).toEqual([]);
    });

    it('keeps its turn when all are slow, and the primary gets none', async () => {
      for (const { proxy } of [db2, db3]) proxy.delay(FAR / 2);
      const { each, visits } = await open();
      await expect.poll(() => visits(8)).toMatch(/^db2 .* db3$/);
      expect(each('avoided')).not.toEqual([false, true, true]);
    });

    it('keeps its turn with an infinite latencyWindow', async () => {
      db2.proxy.delay(FAR);
      const { db, each, read } = await open(fleet.servers, { latencyWindow: Infinity });
      await expect.poll(() => read(0)).toBe('db2');
      const inTurn = async () => [await read(0), await read(0), await read(0), await read(0)].sort().join(' ');
      await expect.poll(inTurn).toBe('db2 db2 db3 db3');
      expect(db.status()[1].latency).toBeGreaterThan(0.9 * FAR);
      expect(each('avoided')).toEqual([false, false, false]);
    });
  });
});
