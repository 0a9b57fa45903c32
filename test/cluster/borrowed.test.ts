import { once } from 'node:events';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { describe, expect, it, onTestFinished } from 'vitest';
import { databases, postgres } from '../support/databases';
import { sharedFleet } from '../support/shared-fleet';

describe.each(databases.filter(({ present }) => present))('a borrowed connection of reader on $name', (kind) => {
  const fleet = sharedFleet(kind);
  const isPg = kind === postgres;
  const MARKED = `select ${kind.serverName} as v, 'marked'`;
  const [SET_ZONE, ZONE] = isPg
    ? [`set time zone 'Asia/Tokyo'`, `current_setting('timezone')`]
    : [`set time_zone = '+09:00'`, '@@time_zone'];
  const TOKYO = /Tokyo|\+09/;
  const second = () => fleet.servers[1].proxy;
  const run = async (client, sql) => (await kind.query(client, sql))[0]?.v;

  /** db2 takes the next statement with `pattern`, and crashes before its answer gets out. */
  const crashAt = (pattern = 'marked') =>
    void second()
      .cutAt(pattern, 'after', { silent: true })
      .then(() => second().crash());

  async function borrow(options?) {
    const cluster = await fleet.open({ pool: { max: 2 }, ...options });
    const client = await kind.connect(cluster.db.reader);
    const errors = [];
    client.on('error', (error) => errors.push(error));
    const elsewhere = fleet.servers[2].proxy.count('marked');
    /** Releases it, and shows that no slot is lost: every one can be had, and the cluster ends without force. */
    const finish = async () => {
      client.release();
      const clients = [await kind.connect(cluster.db.reader), await kind.connect(cluster.db.reader)];
      for (const each of clients) expect(await run(each, 'select 1 as v')).toBe(1);
      for (const each of clients) each.release();
      await cluster.db.end();
      await expect.poll(() => fleet.servers[2].proxy.open).toBe(0);
    };
    return { ...cluster, client, errors, elsewhere, finish };
  }

  it('repeats its first statement, stays on the new host, and tells listeners of no error', async () => {
    const { client, errors, value, finish } = await borrow();
    crashAt();
    expect(await run(client, MARKED)).toBe('db3');
    const session = await value(client, kind.session);
    await second().restore();
    expect([await run(client, MARKED), await value(client, kind.session)]).toEqual(['db3', session]);
    expect(errors).toEqual([]);
    await finish();
  });

  it('moves when its host has died before the first statement', async () => {
    const { client, errors, roles, finish } = await borrow();
    second().crash();
    await expect.poll(roles).toBe('primary unknown replica');
    expect(await run(client, MARKED)).toBe('db3');
    expect(errors).toEqual([]);
    await finish();
  });

  it('moves twice, and so reaches the primary', async () => {
    const { client, finish } = await borrow();
    crashAt();
    void fleet.servers[2].proxy.cutAt('marked', 'before').then(() => fleet.servers[2].proxy.crash());
    expect(await run(client, MARKED)).toBe('db1');
    await finish();
  });

  it('does not repeat its second statement', async () => {
    const { client, errors, elsewhere, finish } = await borrow();
    await run(client, 'select 1');
    crashAt();
    await expect(run(client, MARKED)).rejects.toThrow();
    await expect(run(client, MARKED)).rejects.toThrow();
    expect([elsewhere.value, errors.length > 0]).toEqual([0, true]);
    await finish();
  });

  it('tells its listeners when the connection that it moved to dies', async () => {
    const { client, errors, finish } = await borrow();
    crashAt();
    await run(client, MARKED);
    fleet.servers[2].proxy.crash();
    await expect.poll(() => errors.length).toBeGreaterThan(0);
    await expect(run(client, MARKED)).rejects.toThrow();
    await finish();
  });

  it('does not repeat a statement that is at fault, or that was killed', async () => {
    const { db, client, elsewhere, finish } = await borrow();
    await expect(run(client, `${MARKED} from missing`)).rejects.toThrow(/missing/);
    const other = await kind.connect(db.reader);
    const killed = expect(run(other, `${MARKED}, ${kind.sleep(20)}`)).rejects.toThrow();
    const running = isPg
      ? `select pid as id from pg_stat_activity where wait_event = 'PgSleep'`
      : `select id from information_schema.processlist where state = 'User sleep'`;
    await expect.poll(() => fleet.servers[1].admin(running)).toHaveLength(1);
    await fleet.servers[1].admin(kind.kill((await fleet.servers[1].admin(running))[0].id));
    await killed;
    other.release();
    expect(elsewhere.value).toBe(0);
    await finish();
  });

  it.runIf(isPg)('moves after a conflict with recovery, and stays there', async () => {
    await fleet.servers[0].admin(`create function conflict() returns text language plpgsql as $$ begin
      if ${kind.serverName} = 'db2' then raise sqlstate '40001'; end if; return ${kind.serverName}; end $$`);
    for (const replica of fleet.servers.slice(1))
      await expect.poll(() => replica.admin(`select 1 from pg_proc where proname = 'conflict'`)).toHaveLength(1);
    const { db, client, errors, finish } = await borrow();
    expect([await run(client, 'select conflict() as v'), await run(client, MARKED)]).toEqual(['db3', 'db3']);
    await expect.poll(() => second().open).toBe(1);
    expect(await run(db.reader, 'select conflict() as v')).toBe('db3');
    expect(errors).toEqual([]);
    await finish();
  });

  it('keeps a transaction whose BEGIN was lost', async () => {
    const { client, finish } = await borrow();
    crashAt('BEGIN');
    await run(client, 'BEGIN');
    // PostgreSQL refuses a savepoint outside a transaction.
    if (isPg) await run(client, 'savepoint s');
    // The lowest bit of the status says that a transaction is open.
    else expect((await kind.query(client, 'do 0')).serverStatus & 1).toBe(1);
    expect(await run(client, MARKED)).toBe('db3');
    await run(client, 'COMMIT');
    await finish();
  });

  it('does not repeat the statement after BEGIN', async () => {
    const { client, elsewhere, finish } = await borrow();
    await run(client, 'BEGIN');
    crashAt();
    await expect(run(client, MARKED)).rejects.toThrow();
    expect(elsewhere.value).toBe(0);
    await finish();
  });

  it('runs statements that were sent together in order, on the new host', async () => {
    const { client, finish } = await borrow();
    crashAt();
    const order = [];
    const all = [MARKED, SET_ZONE, `select ${ZONE} as v`, MARKED].map((sql, index) =>
      run(client, sql).finally(() => order.push(index)),
    );
    expect(await Promise.all(all)).toEqual(['db3', undefined, expect.stringMatching(TOKYO), 'db3']);
    expect(order).toEqual([0, 1, 2, 3]);
    await finish();
  });

  it('calls a callback once, with the repeated answer, though it was released meanwhile', async () => {
    const { db, client } = await borrow();
    crashAt();
    const calls = [];
    const sql = `select ${kind.serverName} as v, ${isPg ? '$1::text' : '?'} as given`;
    client[isPg ? 'query' : 'execute'](sql, ['marked'], (error, result) => calls.push(error ?? result.rows ?? result));
    client.release();
    await expect.poll(() => calls).toHaveLength(1);
    await db.end();
    expect(calls).toEqual([[{ v: 'db3', given: 'marked' }]]);
  });

  it('leaks nothing when it is destroyed in the middle of a move', async () => {
    const { db, client } = await borrow();
    const third = fleet.servers[2].proxy;
    const accepted = third.accepted;
    third.loginDelay = 200;
    crashAt();
    const outcome = run(client, MARKED).catch(() => {});
    await expect.poll(() => third.accepted).toBeGreaterThan(accepted);
    if (isPg) client.release(true);
    else client.destroy();
    await outcome;
    await db.end();
    await expect.poll(() => third.open).toBe(0);
  });

  it('does not repeat a stream that has given a row', async () => {
    const { client, elsewhere, finish } = await borrow();
    const wide = `${MARKED}, repeat('x', 100000)`;
    const sql = `${wide}, ${kind.sleep(0.3)} from ${kind.series(9)}`;
    const rows = client.query(isPg ? new pg.Query(sql) : sql);
    // mysql2 tells the connection of a fatal error, and not the query.
    const failed = once(isPg ? rows : client, 'error');
    await once(rows, isPg ? 'row' : 'result');
    second().crash();
    await failed;
    await finish();
    expect(elsewhere.value).toBe(0);
  });

  it('sends a stream after a move to the new host', async () => {
    const { client, finish } = await borrow();
    crashAt();
    const first = run(client, MARKED);
    const stream = isPg ? client.query(new Cursor(MARKED)).read(9) : client.query(MARKED).stream().toArray();
    expect([await first, (await stream)[0].v]).toEqual(['db3', 'db3']);
    await finish();
  });

  it.runIf(isPg)('does not repeat a cursor', async () => {
    const { client, elsewhere, finish } = await borrow();
    const cursor = client.query(new Cursor(`${MARKED} from generate_series(1, 9)`));
    expect(await cursor.read(2)).toHaveLength(2);
    second().crash();
    await expect(cursor.read(2)).rejects.toThrow();
    await finish();
    expect(elsewhere.value).toBe(0);
  });

  it.runIf(!isPg)('pauses and resumes a stream on the new host', async () => {
    const { client, finish } = await borrow();
    crashAt();
    await run(client, MARKED);
    let seen = 0;
    const rows = client.query(`select seq from ${kind.series(50)}`).on('result', () => ++seen === 1 && client.pause());
    await expect.poll(() => seen).toBe(1);
    const ended = once(rows, 'end');
    client.resume();
    await ended;
    expect(seen).toBe(50);
    await finish();
  });

  it.each(['this loan', 'an earlier loan'])('replays a setting that was made in %s', async (when) => {
    const { db, client, finish } = await borrow();
    await run(client, SET_ZONE);
    if (when !== 'this loan') {
      client.release();
      expect(await kind.connect(db.reader)).toBe(client);
    }
    crashAt();
    const [row] = await kind.query(client, `${MARKED}, ${ZONE} as zone`);
    expect(row).toMatchObject({ v: 'db3', zone: expect.stringMatching(TOKYO) });
    await finish();
  });

  it('replays what a listener set on the new connection, and its parameters', async () => {
    const { db } = await fleet.open();
    const [set, get] = isPg
      ? [`select set_config('app.tenant', $1, false)`, `current_setting('app.tenant')`]
      : ['set @tenant = ?', '@tenant'];
    db.reader.on(isPg ? 'connect' : 'connection', (client) => client.query(SET_ZONE, () => {}));
    const client = await kind.connect(db.reader);
    await new Promise((resolve) => client.query(set, ['acme'], resolve));
    crashAt();
    const [row] = await kind.query(client, `${MARKED}, ${ZONE} as zone, ${get} as tenant`);
    expect(row).toMatchObject({ v: 'db3', zone: expect.stringMatching(TOKYO), tenant: 'acme' });
  });

  it('does not replay a setting that failed', async () => {
    const { client, finish } = await borrow();
    await run(client, SET_ZONE);
    await expect(run(client, SET_ZONE.replace(/'.*'/, `'Nowhere'`))).rejects.toThrow(/Nowhere/);
    crashAt();
    expect(await run(client, `select ${ZONE} as v, 'marked'`)).toMatch(TOKYO);
    await finish();
  });

  it('does not replay a setting that the reset hook has undone', async () => {
    const reset = (client) => run(client, isPg ? 'reset all' : 'set time_zone = default');
    const { db, client, finish } = await borrow({ pool: { max: 2, reset } });
    await run(client, SET_ZONE);
    client.release();
    await expect.poll(() => db.status()[1].reader.idle).toBe(1);
    expect(await kind.connect(db.reader)).toBe(client);
    crashAt();
    const [row] = await kind.query(client, `${MARKED}, ${ZONE} as zone`);
    expect(row).toMatchObject({ v: 'db3', zone: expect.not.stringMatching(TOKYO) });
    await finish();
  });

  it('runs statements that were sent together on the host that has the write of their session', async () => {
    const { db, client, write, finish } = await borrow();
    await fleet.servers[1].pauseReplay();
    onTestFinished(() => fleet.servers[1].resumeReplay());
    await run(client, SET_ZONE);
    const read = `select concat(count(*), ${ZONE}) as v from items`;
    const answers = await db.session(async () => {
      await write(1);
      return Promise.all(['BEGIN', read, read, 'COMMIT', read, read].map((sql) => run(client, sql)));
    });
    expect(answers.filter(Boolean)).toEqual(Array(4).fill(expect.stringMatching(/^1(Asia|\+09)/)));
    await finish();
  });

  it('does not answer from a session that has the settings of another', async () => {
    const { db, client, where, finish } = await borrow();
    second().crash();
    await expect.poll(() => where(db.reader)).toBe('db3');
    const other = await kind.connect(db.reader);
    await run(other, SET_ZONE);
    other.release();
    expect(await run(client, `select ${ZONE} as v`)).not.toMatch(TOKYO);
    await finish();
  });

  it('fails rather than answer from a session that lacks what cannot be replayed', async () => {
    const { db, client, elsewhere, finish } = await borrow();
    await run(client, isPg ? 'select pg_advisory_lock(1)' : `select get_lock('a', 0)`);
    client.release();
    expect(await kind.connect(db.reader)).toBe(client);
    crashAt();
    await expect(run(client, MARKED)).rejects.toThrow();
    expect(elsewhere.value).toBe(0);
    await finish();
  });

  it.runIf(!isPg)('does not lose an isolation level that was set for the next transaction', async () => {
    const { client, finish } = await borrow();
    await run(client, 'set transaction isolation level serializable');
    crashAt('BEGIN');
    await expect(run(client, 'BEGIN')).rejects.toThrow();
    await finish();
  });

  it.runIf(isPg)('keeps the type parsers that were set on the client', async () => {
    const { client, finish } = await borrow();
    client.setTypeParser(20, BigInt);
    crashAt();
    expect(await run(client, `select 1::bigint as v, 'marked'`)).toBe(1n);
    await finish();
  });

  it('hedges its first statement when the host goes silent, long before the checks give up', async () => {
    const { db, client, errors, finish } = await borrow({ balancer: { checkTimeout: 30_000 } });
    await run(client, SET_ZONE);
    second().freeze();
    const [row] = await kind.query(client, `${MARKED}, ${ZONE} as zone`);
    expect(row).toMatchObject({ v: 'db3', zone: expect.stringMatching(TOKYO) });
    expect(db.status()[1]).toMatchObject({ up: true, hedges: 1 });
    expect([await run(client, MARKED), errors]).toEqual(['db3', []]);
    await finish();
  });

  it.each(['crash', 'freeze'])('repeats nothing after a %s with repeatReads: false', async (fault) => {
    const { db, client, elsewhere, finish } = await borrow({ repeatReads: false, balancer: { revokeAfter: 300 } });
    void second()
      .cutAt('marked', 'after', { silent: true, times: 2 })
      .then(() => second()[fault]());
    const outcomes = await Promise.allSettled([run(client, MARKED), run(db.reader, MARKED)]);
    expect(outcomes.map(({ status }) => status)).toEqual(['rejected', 'rejected']);
    expect([elsewhere.value, db.status()[1].hedges]).toEqual([0, 0]);
    await finish();
  });

  it('repeats nothing that was sent to the primary, by either side', async () => {
    const { db } = await fleet.open();
    for (const { proxy } of fleet.servers.slice(1)) proxy.crash();
    await expect.poll(() => db.status().filter(({ up }) => up)).toHaveLength(1);
    const { proxy } = fleet.servers[0];
    const sent = proxy.count('marked');
    for (const side of [db.writer, db.reader]) {
      const client = await kind.connect(side);
      void proxy.cutAt('marked', 'after');
      await expect(run(client, MARKED)).rejects.toThrow();
      client.release();
    }
    expect(sent.value).toBe(2);
  });

  // Last, since it ends a server.
  it('moves when its server is really killed', async () => {
    const { client, errors, finish } = await borrow();
    const sent = second().count('marked');
    const answer = run(client, `${MARKED}, ${kind.sleep(`case ${kind.serverName} when 'db2' then 30 else 0 end`)}`);
    await expect.poll(() => sent.value).toBe(1);
    await fleet.servers[1].stop();
    expect([await answer, await run(client, MARKED), errors]).toEqual(['db3', 'db3', []]);
    await finish();
  });
});
