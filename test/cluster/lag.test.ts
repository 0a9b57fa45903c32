import { it } from 'vitest';
import { sleep } from '../support/core';
import { mariadb, postgres } from '../support/databases';
import { ALONE, clusterOn, during, eachDatabase, proxiesTo, proxyTo, replicated, standIn } from '../support/faults';

const maxLag = '1s';

eachDatabase({}, (kind, servers) => {
  const isPostgres = kind === postgres;
  const insert = (server = servers[0]) => server.admin('insert into items values (0)');
  const distinct = (names) => [...new Set(names)].sort().join(' ');
  const disconnect = (replica) =>
    isPostgres
      ? replica.admin(`alter system set primary_conninfo = ''`, 'select pg_reload_conf()')
      : replica.admin('stop replica');
  const mend = async () => {
    for (const replica of servers.slice(1))
      await replica.follow(servers[0]).then(() => isPostgres && replica.resumeReplay());
    await replicated(servers);
  };

  it.for(['its replicas', 'any host'])(
    'serves reads, and warns once, where there is no position for %s',
    async (which, t) => {
      // As Aurora, which lacks the functions, or an old MySQL, which passes over the comments.
      const hide = (chunk) => {
        const text = chunk.toString('latin1');
        return Buffer.from(text.replaceAll('pg_last_wal_', 'no_such_wal_').replace(/\/\*(M!|!5)/g, '/*  '), 'latin1');
      };
      const primary = await (which === 'any host' ? standIn(t, servers[0], hide) : proxyTo(t, servers[0].realPort));
      const { db, readers, where, warnings } = clusterOn(t, kind, [primary, await standIn(t, servers[1], hide)], {
        maxLag,
      });
      await t.expect.poll(readers).toBe('db2');
      t.expect(distinct(await during(2500, () => insert().then(() => where(db.reader)), 300))).toBe('db2');
      t.expect([db.status()[1].lag, warnings()]).toEqual([undefined, ['SPILLWAY_UNKNOWN_LAG']]);
    },
  );

  it('gives no read to replicas that are stale at the start, and answer before the primary', ALONE, async (t) => {
    t.onTestFinished(mend);
    await Promise.all([servers[1].pauseReplay(), disconnect(servers[2])]);
    await sleep(300);
    await insert();
    await sleep(3000);
    const starts = [0, 1000, 3000].map(async (delay) => {
      const proxies = await proxiesTo(t, servers);
      proxies[0].loginDelay = delay;
      const { db, where } = clusterOn(t, kind, proxies, { maxLag });
      return during(4500, () => where(db.reader));
    });
    t.expect(distinct((await Promise.all(starts)).flat())).toBe('db1');
  });

  it('reads from the most advanced replica once the primary has died with log that it never sent', ALONE, async (t) => {
    t.onTestFinished(mend);
    const proxies = await proxiesTo(t, servers);
    const { readers, roles } = clusterOn(t, kind, proxies, { maxLag });
    await t.expect.poll(readers).toBe('db2 db3');
    await disconnect(servers[1]);
    await sleep(300);
    await replicated([servers[0], servers[2]]);
    await disconnect(servers[2]);
    await sleep(300);
    await insert();
    await t.expect.poll(readers).toBe('db1');
    proxies[0].crash();
    await t.expect.poll(roles).toBe('unknown replica replica');
    t.expect(await readers()).toBe('db3');
    // So does a process that starts only now.
    const late = clusterOn(t, kind, proxies, { maxLag });
    t.expect(await late.readers()).toBe('db3');
  });

  if (isPostgres) {
    it('gives no read to a replica that is left on an old timeline', ALONE, async (t) => {
      const [db1, db2, db3] = servers;
      const proxies = await proxiesTo(t, servers);
      const early = clusterOn(t, kind, proxies, { maxLag });
      await t.expect.poll(early.readers).toBe('db2 db3');
      proxies[0].crash();
      await db2.promote();
      // The old primary runs on out of sight, so that its replica is ahead by the numbers.
      await db1.admin('insert into items select generate_series(1, 20000)');
      await insert(db2);
      await t.expect.poll(early.roles).toBe('unknown primary replica');
      await sleep(1500);
      const late = clusterOn(t, kind, proxies, { maxLag });
      const reads = await during(
        2500,
        () => insert(db1).then(() => Promise.all([early.readers(), late.readers()])),
        300,
      );
      t.expect(distinct(reads.flat())).toBe('db2');

      await db3.rebuild(db2);
      await t.expect.poll(() => Promise.all([early.readers(), late.readers()])).toEqual(['db3', 'db3']);
    });
  } else if (kind === mariadb) {
    it('gives no read to a replica that lags in one GTID domain of two', ALONE, async (t) => {
      const [db1, db2] = servers;
      const inDomain = (id) => db1.admin(`set gtid_domain_id = ${id}`, 'insert into items values (0)');
      await inDomain(5);
      const { readers } = clusterOn(t, kind, await proxiesTo(t, servers), { maxLag });
      await t.expect.poll(readers).toBe('db2 db3');
      await db2.admin('stop replica');
      await inDomain(5);
      // It is far ahead in the other, so that a sum would call it current.
      await db2.admin('set gtid_seq_no = 100000', 'insert into items values (0)');
      await t.expect.poll(readers).toBe('db3');
      t.expect(distinct(await during(2000, readers, 300))).toBe('db3');
    });
  }
});
