import { it } from 'vitest';
import { waitUntil } from '../../harness/sandbox';
import { times } from '../support/core';
import { postgres } from '../support/databases';
import { ALONE, clusterOn, eachDatabase, errorOf, proxiesTo, replicated, slowQuery } from '../support/faults';

eachDatabase({}, (kind, servers) => {
  const isPostgres = kind === postgres;

  /** A cluster whose reads go to db2, and after that to db3. */
  const preferringDb2 = async (t, options?) => {
    const proxies = await proxiesTo(t, servers);
    const hosts = proxies.map(({ port }, index) => ({ host: servers[0].host, port, priority: index }));
    const cluster = clusterOn(t, kind, undefined, { hosts, ...options });
    await t.expect.poll(cluster.roles).toBe('primary replica replica');
    await t.expect.poll(cluster.readers).toBe('db2');
    const count = (tag) => {
      const counters = proxies.map((proxy) => proxy.count(tag));
      return () => counters.reduce((sum, { value }) => sum + value, 0);
    };
    return { ...cluster, proxies, count };
  };

  it.for([
    ['killed', kind.kill],
    ['cancelled', (id) => (isPostgres ? `select pg_cancel_backend(${id})` : `kill query ${id}`)],
  ])('sends a read that is %s once', async ([, stop], t) => {
    const { db, count } = await preferringDb2(t);
    const query = slowQuery(kind, 20);
    if (!isPostgres) query.sql += ` from ${kind.series(2)}`;
    const sent = count(query.tag);
    const call = errorOf(kind.query(db.reader, query.sql));
    await servers[1].admin(stop(await query.started(servers[1])));
    t.expect([await call, sent()]).toEqual([t.expect.any(Error), 1]);
  });

  it('sends a read that passes the server’s time limit once', async (t) => {
    const { db, count } = await preferringDb2(t, isPostgres ? { statement_timeout: 1000 } : {});
    const { sql, tag } = slowQuery(kind, 20);
    const sent = count(tag);
    const rows = `${sql} from ${kind.series(2)}`;
    const limited = {
      PostgreSQL: sql,
      MariaDB: `set statement max_statement_time = 1 for ${rows}`,
      MySQL: rows.replace('select', 'select /*+ max_execution_time(1000) */'),
    }[kind.name];
    t.expect([await errorOf(kind.query(db.reader, limited)), sent()]).toEqual([t.expect.any(Error), 1]);
  });

  it.for(['before', 'after'])('repeats a read whose connection is reset %s the server has run it', async (when, t) => {
    const { db, proxies, count } = await preferringDb2(t);
    const { sql, tag } = slowQuery(kind, 0);
    const sent = count(tag);
    void proxies[1].cutAt(tag, when);
    t.expect([await kind.query(db.reader, sql), sent()]).toEqual([[t.expect.anything()], 2]);
  });

  it('repeats nothing with repeatReads: false', async (t) => {
    const { db, proxies, count } = await preferringDb2(t, { repeatReads: false });
    const { sql, tag } = slowQuery(kind, 0);
    const sent = count(tag);
    void proxies[1].cutAt(tag, 'after');
    t.expect([await errorOf(kind.query(db.reader, sql)), sent()]).toEqual([t.expect.any(Error), 1]);
  });

  if (isPostgres) {
    it.for(['query', 'connect'])('repeats a read that conflicts with recovery (%s)', ALONE, async (way, t) => {
      const [db1, db2] = servers;
      await db2.admin('alter system set max_standby_streaming_delay = 0', 'select pg_reload_conf()');
      const { db, count } = await preferringDb2(t);
      const query = slowQuery(kind, 1.5);
      const sent = count(query.tag);
      const target = way === 'query' ? db.reader : await db.reader.connect();
      const call = kind.query(target, `${query.sql}, (select count(*) from items)`);
      await query.started(db2);
      await db1.admin('begin', 'lock table items', 'select txid_current()', 'commit');
      t.expect([await call, sent()]).toEqual([[t.expect.anything()], 2]);
    });

    it.for([3, 0])(
      'sends a read that crashes its backend once, and repeats the %i beside it',
      ALONE,
      async (siblings, t) => {
        const { db, count } = await preferringDb2(t);
        const [culprit, others] = [slowQuery(kind, 20), slowQuery(kind, 3)];
        const sent = count(culprit.tag);
        const crashing = errorOf(kind.query(db.reader, culprit.sql));
        const pid = await culprit.started(servers[1]);
        const beside = Promise.all(times(siblings, () => kind.query(db.reader, others.sql)));
        await waitUntil('the others', async () => (await others.running(servers[1])).length === siblings);
        process.kill(pid, 'SIGKILL');
        t.expect([await crashing, (await beside).length, sent()]).toEqual([t.expect.any(Error), siblings, 1]);
        await replicated(servers);
      },
    );
  } else {
    // The whole server dies, so the read that did it cannot be told from the rest.
    it('sends a read that crashes every server that runs it to two at most', ALONE, async (t) => {
      const { db, count } = await preferringDb2(t);
      const query = slowQuery(kind, 20);
      const sent = count(query.tag);
      const call = errorOf(kind.query(db.reader, query.sql));
      for (const replica of servers.slice(1)) await query.started(replica).then(() => replica.stop());
      const outcome = [await call, sent()];
      await Promise.all(servers.slice(1).map((replica) => replica.start()));
      t.expect(outcome).toEqual([t.expect.any(Error), 2]);
    });
  }

  const stops = isPostgres ? { fast: 'SIGINT', immediate: 'SIGQUIT' } : { normal: 'SIGTERM' };
  it.for(Object.keys(stops))('repeats the reads that a %s shutdown ends', ALONE, async (mode, t) => {
    const [, db2] = servers;
    const { db } = await preferringDb2(t);
    const query = slowQuery(kind, 0);
    const sql = query.sql.replace('(0)', `(case ${kind.serverName} when 'db2' then 30 else 0 end)`);
    const calls = times(3, () =>
      kind.query(db.reader, isPostgres ? sql : `${sql} from ${kind.series(2)}`).catch((error) => [error]),
    );
    await waitUntil('the reads', async () => (await query.running(db2)).length === 3);
    await db2.sandbox.stop(db2.process, stops[mode]);
    const answers = (await Promise.all(calls)).map(([row]) => row.v ?? row);
    await db2.start();
    t.expect(answers).toEqual(['db3', 'db3', 'db3']);
  });
});
