import { once } from 'node:events';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { never, sleep, times, track } from '../support/core';
import { clusterOf, databases, idsOn, postgres } from '../support/databases';
import { rowsOf, startWithMarks } from '../support/pairs';

const insert = (id) => `insert into items values (${id})`;
const lock = (id) => `update marks set n = n + 1 where id = ${id}`;

/** Gives a function that resolves once it has been called twice, and at once from then on. */
function meeting() {
  let [arrived, release] = [0, undefined];
  const met = new Promise((resolve) => (release = resolve));
  return () => (++arrived === 2 && release(), met);
}

describe.each(databases.filter(({ present }) => present))('db.transaction on $name', (kind) => {
  const isPg = kind === postgres;
  let fleet, primary;
  beforeAll(async () => {
    fleet = await startWithMarks(kind, { replicas: 0 });
    [primary] = fleet.servers;
    await primary.admin(isPg ? 'grant create on schema public to app' : 'grant create, drop on test.* to app');
  });
  beforeEach(async () => {
    primary.proxy.clear();
    await primary.admin('delete from items');
  });
  afterAll(() => fleet.close());

  /** `run` tells how a transaction ended, and how often its task ran. */
  function open(options?) {
    const { db } = clusterOf(kind, fleet.url(), { ...(isPg ? {} : { multipleStatements: true }), ...options });
    const run = async (task, settings?) => {
      let runs = 0;
      const outcome = await db
        .transaction((client) => task(client, ++runs), settings)
        .then(
          () => 'done',
          (error) => error.code ?? error.message,
        );
      return `${outcome} after ${runs}`;
    };
    return { db, run };
  }

  /** Two transactions that deadlock in their first runs. `second` sends the statement that does it. */
  function deadlock(run, second, settings?) {
    const meet = meeting();
    const task = (id) => async (client) => {
      await client.query(insert(id));
      await client.query(lock(id));
      await meet();
      await second(client, lock(3 - id), id);
    };
    return Promise.all([1, 2].map((id) => run(task(id), settings))).then((outcomes) => outcomes.sort());
  }

  it('commits what resolves and rolls back what throws', async () => {
    const { db, run } = open({ pool: { max: 1 } });
    expect(await db.transaction((client) => client.query(insert(1)).then(() => 'result'))).toBe('result');
    const reset = Object.assign(new Error('from some other socket'), { code: 'ECONNRESET' });
    const throwing = (error) => (client) => client.query(insert(2)).then(() => Promise.reject(error));
    expect(await run(throwing(reset))).toBe('ECONNRESET after 1');
    await expect(db.transaction(throwing(undefined))).rejects.toBeUndefined();
    expect(await run((client) => client.query('nonsense'))).toBe(`${isPg ? 42601 : 'ER_PARSE_ERROR'} after 1`);
    await db.transaction((client) => void client.query(insert(3)));
    expect(await idsOn(primary)).toEqual([1, 3]);
  });

  it('takes a task and gives its outcome by callbacks', async () => {
    const { db } = open();
    const call = (task, ...options) =>
      new Promise((resolve) => db.transaction(task, ...options, (...all) => resolve(all)));
    const [error, result] = await call((client, done) =>
      client.query(insert(1), () => client.query('select 7 as n', done)),
    );
    expect([error, rowsOf(kind, result)]).toEqual([null, [{ n: 7 }]]);
    const [failure] = await call((client, done) => client.query(insert(2), () => done(new Error('no'))), { retry: 0 });
    expect([failure.message, await idsOn(primary)]).toEqual(['no', [1]]);
  });

  it('refuses bad arguments before it runs anything', async () => {
    const { db } = open();
    const task = (client) => client.query(insert(1));
    const bad = [{ retry: -1 }, { retry: 1.5 }, { retries: 1 }, { isolation: 'serializable; drop table items' }, 3];
    for (const options of bad) await expect(db.transaction(task, options)).rejects.toThrow(/retr|isolation|options/);
    await expect(db.transaction('select 1')).rejects.toThrow(TypeError);
    await expect(db.transaction((client) => client.release())).rejects.toThrow(/given back for you/);
    expect(await idsOn(primary)).toEqual([]);
  });

  it('keeps an isolation level to its own transaction', async () => {
    const { db } = open({ pool: { max: 1 } });
    const seesOthers = (isolation) =>
      db.transaction(
        async (client) => {
          const count = async () =>
            ((result) => (result.rows ?? result[0]).length)(await client.query('select * from items'));
          const before = await count();
          await primary.admin(insert(1));
          return (await count()) > before;
        },
        { isolation },
      );
    const levels = isPg ? ['repeatable read', undefined] : ['READ COMMITTED', undefined];
    expect([await seesOthers(levels[0]), await seesOthers(levels[1])]).toEqual([!isPg, isPg]);
  });

  it('runs the task again after a connection that was lost before COMMIT, up to `retry` times', async () => {
    const { run } = open();
    const task = (id) => (client) => client.query(insert(id));
    void primary.proxy.cutAt('BEGIN', 'after');
    void primary.proxy.cutAt(insert(1), 'after', { times: 2 });
    expect(await run(task(1))).toBe('done after 3');
    void primary.proxy.cutAt(insert(2), 'after', { times: 99 });
    expect(await run(task(2))).toMatch(/^(ECONNRESET|PROTOCOL_CONNECTION_LOST) after 4/);
    expect(await run(task(2), { retry: 0 })).toMatch(/^(ECONNRESET|PROTOCOL_CONNECTION_LOST) after 1/);
    expect(await idsOn(primary)).toEqual([1]);
  });

  it.each(['before', 'after'])('does not guess when the connection is cut just %s COMMIT', async (when) => {
    const { run } = open();
    void primary.proxy.cutAt('COMMIT', when);
    expect([await run((client) => client.query(insert(1))), await idsOn(primary)]).toEqual(
      isPg
        ? [`done after ${when === 'before' ? 2 : 1}`, [1]]
        : ['ERR_POOL_COMMIT_UNKNOWN after 1', when === 'before' ? [] : [1]],
    );
  });

  it('runs the loser of a deadlock again, whatever it has caught on the way', async () => {
    const { run } = open();
    const afterAnError = async (client, sql) => {
      if (!isPg) await client.query('insert into marks values (0, 0)').catch(() => {});
      if (isPg) await client.query('savepoint a');
      await client.query(sql).catch(async (cause) => {
        if (isPg) await client.query('rollback to a');
        throw new Error('wrapped', { cause });
      });
    };
    expect(await deadlock(run, (client, sql) => client.query(sql))).toEqual(['done after 1', 'done after 2']);
    expect(await deadlock(run, afterAnError)).toEqual(['done after 1', 'done after 2']);
    expect(await idsOn(primary)).toEqual([1, 1, 2, 2]);
  });

  const senders = {
    query: (client, sql) => client.query(sql),
    'a prepared statement': async (client, sql) => (await client.promise().prepare(sql)).execute([]),
    'a stream': async (client, sql) => once((await client.promise().prepare(sql)).statement.execute([]), 'end'),
  };
  it.each(Object.keys(senders).slice(0, isPg ? 1 : 3))('rejects when a deadlock in %s is swallowed', async (name) => {
    const swallow = async (client, sql, id) => {
      await senders[name](client, sql).catch(() => {});
      await client.query(insert(10 * id)).catch(() => {});
    };
    expect(await deadlock(open().run, swallow)).toEqual(['ERR_POOL_ROLLED_BACK after 1', 'done after 1']);
    expect([
      [1, 10],
      [2, 20],
    ]).toContainEqual(await idsOn(primary));
  });

  it('treats a swallowed error as its server does', async () => {
    const task = (client) => client.query(insert(1)).then(() => client.query('nonsense').catch(() => {}));
    expect([await open().run(task), await idsOn(primary)]).toEqual(
      isPg ? ['ERR_POOL_ROLLED_BACK after 1', []] : ['done after 1', [1]],
    );
  });

  it('commits nothing after a statement that timed out', async () => {
    const task = async (client) => {
      await client.query(insert(1));
      await client.query(kind.queryTimeout(`select ${kind.sleep(1)}`, 50)).catch(() => {});
    };
    expect([await open().run(task), await idsOn(primary)]).toEqual(['ERR_POOL_ROLLED_BACK after 1', []]);
  });

  it('waits out a demoted primary, and runs again only then', async () => {
    const { db, run } = open();
    await db.ready();
    onTestFinished(() => primary.setReadOnly(false));
    const call = track(
      run(async (client, runs) => {
        if (runs === 1 && !isPg) await client.query(insert(1));
        if (runs === 1) await primary.setReadOnly(true);
        // PostgreSQL lets an open transaction go on, so this stands for one that began just after the change.
        if (runs === 1 && isPg) await client.query('set transaction read only');
        if (runs > 1 || isPg) await client.query(insert(1));
      }),
    );
    await expect.poll(() => db.status()[0].role).toBe('replica');
    await sleep(300);
    expect(call.state).toBe('pending');
    await primary.setReadOnly(false);
    await expect.poll(() => call.value).toBe('done after 2');
    expect(await idsOn(primary)).toEqual([1]);
  });

  it('lets no late query reach a connection', async () => {
    const { db, run } = open({ pool: { max: 1 } });
    const clients = [];
    const outcome = await run(async (client, runs) => {
      clients.push(client);
      if (runs > 1) return expect(clients[0].query(insert(1))).rejects.toMatchObject({ code: 'ERR_POOL_CLOSED' });
      const result = await client.query(`select ${kind.session} as id`);
      await primary.admin(kind.kill((result.rows ?? result[0])[0].id));
      await never();
    });
    expect(outcome).toBe('done after 2');
    await expect(clients[1].query(insert(2))).rejects.toMatchObject({ code: 'ERR_POOL_CLOSED' });
    expect(await new Promise((resolve) => clients[1].query(insert(3), resolve))).toMatchObject({
      code: 'ERR_POOL_CLOSED',
    });
    if (!isPg) {
      const statement = await db.transaction((client) => client.promise().prepare(insert(4)));
      await expect(statement.execute([])).rejects.toThrow(/is over/);
    }
    await kind.query(db.writer, 'select 1');
    expect(await idsOn(primary)).toEqual([]);
  });

  const commits = ['commit', '/* now */ COMMIT', '-- now\ncommit and chain', 'select 1; commit; begin'].concat(
    isPg ? ['select 1; end; begin'] : ['/* now */ drop table if exists nothing', '/*!50000 commit */', 'begin'],
  );
  it('never runs a task again that has committed by itself', async () => {
    const { run } = open();
    for (const [id, sql] of commits.entries()) {
      void primary.proxy.cutAt(`${sql} -- cut`, 'after');
      const task = (client) => client.query(insert(id)).then(() => client.query(`${sql} -- cut`));
      expect([sql, await run(task)]).toEqual([sql, 'ERR_POOL_COMMIT_UNKNOWN after 1']);
    }
    await expect.poll(() => idsOn(primary)).toEqual([...commits.keys()]);
  });

  it('is not misled by such words in a string or a comment', async () => {
    const sql = `select 'a; commit', ${isPg ? `$x$; end $x$, e'\\'; commit'` : `'\\'; commit'`} /* ; commit */; select 2`;
    void primary.proxy.cutAt(insert(1), 'after');
    expect(await open().run((client) => client.query(sql).then(() => client.query(insert(1))))).toBe('done after 2');
  });

  it('rejects when the task has rolled back by itself, but not to a savepoint', async () => {
    const { run } = open();
    const task = (sql) => async (client) => {
      for (const each of [insert(1), 'savepoint a', sql, insert(2)]) await client.query(each);
    };
    for (const sql of ['rollback', '/* no */ rollback', 'select 1; rollback', 'rollback and chain'])
      expect([sql, await run(task(sql))]).toEqual([sql, 'ERR_POOL_ROLLED_BACK after 1']);
    expect([await run(task('rollback to savepoint a')), await idsOn(primary)]).toEqual(['done after 1', [1, 2]]);
  });

  it('is waited for by `end`, through its retries, and cut by a forced one', async () => {
    const { db, run } = open();
    let ended;
    void primary.proxy.cutAt(insert(1), 'after');
    const outcome = await run(async (client) => {
      ended ??= track(db.end());
      await sleep(50);
      await client.query(insert(1));
      expect(ended.state).toBe('pending');
    });
    expect([outcome, await run(() => {})]).toEqual(['done after 2', 'ERR_POOL_CLOSED after 0']);
    await expect.poll(() => ended.state).toBe('resolved');

    const other = open();
    const stuck = (client) => client.query(insert(2)).then(() => other.db.end({ force: true }).then(never));
    expect(await other.run(stuck)).toMatch(/^(?!done|ERR_POOL_COMMIT).* after 1$/);
    expect(await idsOn(primary)).toEqual([1]);
  });

  it('loses no update among serializable rivals', async () => {
    const { db } = open();
    await primary.admin('update marks set n = 0 where id = 9');
    const meet = meeting();
    let runs = 0;
    const increment = async (client) => {
      runs++;
      const result = await client.query('select n from marks where id = 9');
      await meet();
      await client.query(`update marks set n = ${Number((result.rows ?? result[0])[0].n) + 1} where id = 9`);
    };
    await Promise.all(times(4, () => db.transaction(increment, { isolation: 'serializable', retry: 20 })));
    expect(Number((await primary.admin('select n from marks where id = 9'))[0].n)).toBe(4);
    expect(runs).toBeGreaterThan(4);
  });
});
