import { once } from 'node:events';
import mysql from 'mysql2';
import { createCluster, driverFor } from 'spillway/mysql';
import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { catchWarnings, record, sleep, times } from '../support/core';
import { mariadb } from '../support/databases';

// Each program runs on mysql2's pool too, which shows that what it expects is what applications get today.
let fleet;
beforeAll(async () => void (fleet = mariadb.present && (await mariadb.start({ replicas: 0 }))));
afterAll(() => fleet && fleet.close());
afterEach(() => void vi.restoreAllMocks());

function cluster(options?) {
  const db = createCluster({ uri: fleet.url(), ...options });
  onTestFinished(() => db.end({ force: true }));
  return db;
}

function ownPool(pool) {
  onTestFinished(() => void pool.end(() => {}));
  return pool;
}

const pools = {
  "mysql2's pool": (options) => ownPool(mysql.createPool({ uri: fleet.url(), ...options })),
  writer: (options) => cluster(options).writer,
  'driverFor(db).createPool': (options) => ownPool(driverFor(cluster()).createPool({ ...options })),
};

const calledWith = (start) => new Promise((resolve) => start((...args) => resolve(args)));
const value = async (target, expression) => (await target.promise().query(`select ${expression} as v`))[0][0].v;
const connect = (pool) => mariadb.connect(pool);
const borrow = (pool, count) => Promise.all(times(count, () => connect(pool)));
const alive = async (connections) =>
  (
    await fleet.servers[0].admin(
      `select id from information_schema.processlist where id in (${connections.map((each) => each.threadId)})`,
    )
  ).length;

describe.skipIf(!mariadb.present).each(Object.entries(pools))('%s', (_, open) => {
  it('shows its config', () => {
    const pool = open({ connectionLimit: '3', queueLimit: 4, timezone: 'Z' });
    expect(pool).toBeInstanceOf(mysql.Pool);
    expect(pool.config).toMatchObject({
      connectionLimit: 3,
      maxIdle: 3,
      idleTimeout: 60_000,
      queueLimit: 4,
      waitForConnections: true,
    });
    expect(pool.config.connectionConfig).toMatchObject({
      user: 'app',
      database: 'test',
      timezone: 'Z',
      port: fleet.servers[0].port,
    });
    expect(pool.format('? ??', [new Date(0), 'a'])).toBe("'1970-01-01 00:00:00.000' `a`");
  });

  it('calls back with the same arguments', async () => {
    const pool = open({ namedPlaceholders: true });
    const answer = [null, [{ v: 1 }], [expect.objectContaining({ name: 'v' })]];
    expect(await calledWith((done) => pool.query('select ? as v', [1], done))).toEqual(answer);
    expect(await calledWith((done) => pool.query({ sql: 'select :a as v', values: { a: 1 } }, done))).toEqual(answer);
    expect(await calledWith((done) => pool.execute('select 1 as v', done))).toEqual(answer);
    expect(await calledWith((done) => pool.execute({ sql: 'select :a + 0 as v' }, { a: 1 }, done))).toEqual(answer);
    expect((await calledWith((done) => pool.query('nonsense', done)))[0]).toMatchObject({
      errno: 1064,
      sql: 'nonsense',
    });
    expect((await calledWith((done) => pool.execute('select ?', [undefined], done)))[0].message).toMatch(
      'must not contain undefined',
    );
    const [none, connection] = await calledWith((done) => pool.getConnection(done));
    expect([none, connection instanceof mysql.PoolConnection]).toEqual([null, true]);
    pool.releaseConnection(connection);
    expect((await calledWith((done) => pool.end(done)))[0]).toBeFalsy();
  });

  it('gives a query as an emitter or a stream, and has the connection back afterwards', async () => {
    const pool = open({ connectionLimit: 1 });
    const query = pool.query('select 1 as v union select 2');
    const events = record(query, 'fields', 'result');
    await once(query, 'end');
    expect(events.map(([name]) => name)).toEqual(['fields', 'result', 'result']);
    expect(await pool.query('select 3 as v').stream().toArray()).toEqual([{ v: 3 }]);
    expect((await once(pool.query('nonsense'), 'error'))[0].errno).toBe(1064);
    const withCallback = pool.query('select ?', [4], () => {});
    await once(withCallback, 'end');
    expect([withCallback.sql, await value(pool, '5')]).toEqual(['select 4', 5]);
  });

  it('has a promise form with transactions and events', async () => {
    const pool = open().promise();
    const events = record(pool, 'connection', 'acquire', 'release');
    const connection = await pool.getConnection();
    await connection.beginTransaction();
    await connection.execute('insert into items values (?)', [1]);
    await connection.rollback();
    await connection.ping();
    pool.releaseConnection(connection);
    expect(events.map(([name, each]) => [name, each === connection.connection])).toEqual([
      ['connection', true],
      ['acquire', true],
      ['release', true],
    ]);
    expect((await pool.query('select * from items'))[0]).toEqual([]);
  });

  it('runs what a connection listener sends before the first query', async () => {
    const warnings = catchWarnings();
    const pool = open().on('connection', (connection) => connection.query('set @early = 1'));
    expect([await value(pool, '@early'), warnings]).toEqual([1, []]);
  });

  it('emits enqueue for those who wait, and refuses those over queueLimit', async () => {
    const pool = open({ connectionLimit: 2, queueLimit: 2 });
    const events = record(pool, 'enqueue');
    const outcomes = await Promise.allSettled(times(5, () => value(pool, '1')));
    expect(outcomes.map((each) => each.reason?.message ?? each.value)).toEqual([1, 1, 1, 1, 'Queue limit reached.']);
    expect(events.length).toBe(2);
  });

  it('refuses at once when it is full and waitForConnections is off', async () => {
    const pool = open({ connectionLimit: 2, waitForConnections: false });
    const [first] = await borrow(pool, 2);
    await expect(value(pool, '1')).rejects.toThrow('No connections available.');
    first.release();
    expect(await value(pool, '1')).toBe(1);
  });

  it('has no limit with connectionLimit 0', async () => {
    expect(new Set(await borrow(open({ connectionLimit: 0 }), 12)).size).toBe(12);
  });

  it('closes idle connections above maxIdle, and the rest after idleTimeout', async () => {
    const pools = [{ maxIdle: 2 }, { maxIdle: 2, idleTimeout: 100 }, { idleTimeout: 100 }].map(open);
    const lent = await Promise.all(pools.map((pool) => borrow(pool, 4)));
    for (const connection of lent.flat()) connection.release();
    await expect.poll(() => Promise.all(lent.map(alive))).toEqual([2, 0, 4]);
  });

  it('keeps the session on release, unless resetOnRelease is on', async () => {
    const left = async (resetOnRelease) => {
      const pool = open({ connectionLimit: 1, resetOnRelease });
      const id = await value(pool, '(@mark := connection_id())');
      return [(await value(pool, 'connection_id()')) === id, (await value(pool, '@mark')) === id];
    };
    expect([await left(false), await left(true)]).toEqual([
      [true, true],
      [true, false],
    ]);
  });

  it('passes over a second release', async () => {
    const pool = open({ connectionLimit: 2 });
    const connection = await connect(pool);
    connection.release();
    connection.release();
    expect(new Set(await borrow(pool, 2)).size).toBe(2);
  });

  it.each([
    ['destroyed', {}, (connection) => connection.destroy()],
    ['ended gracefully', { gracefulEnd: true }, (connection) => connection.end()],
    ['killed', {}, (connection) => fleet.servers[0].admin(`kill ${connection.threadId}`)],
  ])('gives the place of a connection that is %s to a waiter', async (_, options, close) => {
    const pool = open({ connectionLimit: 1, ...options });
    const connection = await connect(pool);
    const next = value(pool, 'connection_id()');
    await close(connection);
    expect(await next).not.toBe(connection.threadId);
  });

  it('takes end on a connection for a release, with a warning', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    const pool = open({ connectionLimit: 1 });
    const connection = await connect(pool);
    await calledWith((done) => connection.end(done));
    expect([await value(pool, 'connection_id()'), warn.mock.calls.length]).toEqual([connection.threadId, 1]);
  });

  it('warns once of an option that it does not know', async () => {
    const error = vi.spyOn(console, 'error').mockImplementation(() => {});
    await borrow(open({ reconnect: true }), 3);
    expect(error.mock.calls).toEqual([[expect.stringContaining('reconnect')]]);
  });

  it('lets a running query finish in end, and then refuses in the same words', async () => {
    const pool = open();
    const [acquired, running] = [once(pool, 'acquire'), value(pool, 'sleep(0.2)')];
    const connections = await acquired;
    await sleep(20);
    await pool.promise().end();
    expect(await running).toBe(0);
    await expect(value(pool, '1')).rejects.toThrow('Pool is closed.');
    await expect(connect(pool)).rejects.toThrow('Pool is closed.');
    await expect.poll(() => alive(connections)).toBe(0);
  });

  it('ends although a connection was never released', async () => {
    const pool = open();
    const connection = await connect(pool);
    await pool.promise().end();
    await expect.poll(() => alive([connection])).toBe(0);
  });

  it('has the lists that monitoring code counts', async () => {
    const pool = open({ connectionLimit: 2 });
    const lengths = () => [pool._allConnections.length, pool._freeConnections.length, pool._connectionQueue.length];
    const lent = await borrow(pool, 2);
    const waiting = value(pool, '1');
    expect(lengths()).toEqual([2, 0, 1]);
    for (const connection of lent) connection.release();
    await waiting;
    await expect.poll(lengths).toEqual([2, 2, 0]);
  });
});

describe.skipIf(!mariadb.present)('a password that is assigned to the config', () => {
  it.each(["mysql2's pool", 'writer'])('is used by %s', async (name) => {
    const pool = pools[name]({ password: 'stale' });
    await expect(value(pool, '1')).rejects.toMatchObject({ errno: 1045 });
    pool.config.connectionConfig.password = 'secret';
    await expect.poll(() => value(pool, '1')).toBe(1);
  });
});
