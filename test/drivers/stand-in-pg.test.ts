import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { inspect } from 'node:util';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { createCluster, driverFor } from 'spillway/pg';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { startPostgres } from '../../harness/postgres';
import { record, sleep, times } from '../support/core';

// Each program runs on pg.Pool too, which shows that what it expects is what applications get today.
let fleet;
beforeAll(async () => void (fleet = await startPostgres({ replicas: 0 })));
afterAll(() => fleet.close());

function cluster(options?) {
  const db = createCluster({ connectionString: fleet.url(), ...options });
  onTestFinished(() => db.end({ force: true }));
  return db;
}

function ownPool(pool) {
  onTestFinished(() => void (pool.ending || pool.end()));
  return pool.on('error', () => {});
}

const pools = {
  'pg.Pool': (options) => ownPool(new pg.Pool({ connectionString: fleet.url(), ...options })),
  writer: (options) => cluster(options).writer,
  'driverFor(db).Pool': (options) => ownPool(new (driverFor(cluster()).Pool)(options)),
};

const counts = (pool) => [pool.totalCount, pool.idleCount, pool.waitingCount];
const pid = async (target) => (await target.query('select pg_backend_pid() as pid')).rows[0].pid;
const kill = (client) => fleet.servers[0].admin(`select pg_terminate_backend(${client.processID})`);
const borrow = (pool, count) => Promise.all(times(count, () => pool.connect()));
const calledWith = (start) => new Promise((resolve) => start((...args) => resolve(args)));

describe.each(Object.entries(pools))('%s', (_, open) => {
  it('shows its options, with the password hidden', () => {
    const pool = open({ max: 3, password: 'secret', application_name: 'shop' });
    expect(pool).toBeInstanceOf(pg.Pool);
    expect(pool.options).toMatchObject({
      max: 3,
      min: 0,
      maxUses: Infinity,
      idleTimeoutMillis: 10_000,
      application_name: 'shop',
    });
    expect([pool.options.password, Object.keys(pool.options).includes('password')]).toEqual(['secret', false]);
    expect([pool.Client.prototype.query, pool.Promise, pool.expiredCount]).toEqual([expect.any(Function), Promise, 0]);
    expect(inspect(pool)).not.toContain("'secret'");
  });

  it('counts a connection from the call that needs it', async () => {
    const pool = open({ max: 2 });
    expect(counts(pool)).toEqual([0, 0, 0]);
    const first = pool.query('select 1');
    expect(counts(pool)).toEqual([1, 0, 0]);
    const rest = times(3, () => pool.query('select 1'));
    expect(counts(pool)).toEqual([2, 0, 2]);
    await Promise.all([first, ...rest]);
    await expect.poll(() => counts(pool)).toEqual([2, 2, 0]);
  });

  it('has a connection back by the time that its query or release has returned', async () => {
    const pool = open();
    await pool.query('select 1');
    expect(counts(pool)).toEqual([1, 1, 0]);
    const client = await pool.connect();
    expect(counts(pool)).toEqual([1, 0, 0]);
    client.release();
    expect(counts(pool)).toEqual([1, 1, 0]);
    (await pool.connect()).release(true);
    expect(counts(pool)).toEqual([0, 0, 0]);
  });

  it('serves waiters in order, and lends the last released first', async () => {
    const pool = open({ max: 2 });
    const [a, b] = await borrow(pool, 2);
    const order = [];
    const waiting = times(4, (index) => pool.connect().then((client) => (order.push(index), client.release())));
    expect(counts(pool)).toEqual([2, 0, 4]);
    a.release();
    await Promise.all(waiting);
    b.release();
    expect([order, await pid(pool)]).toEqual([[0, 1, 2, 3], b.processID]);
  });

  it('calls back with the same arguments', async () => {
    const pool = open();
    expect(
      await calledWith((done) => expect(pool.query('select $1::int as v', [1], done)).toBeUndefined()),
    ).toMatchObject([undefined, { rows: [{ v: 1 }] }]);
    const [error, result] = await calledWith((done) => pool.query('nonsense', done));
    expect([error.code, result]).toEqual(['42601', undefined]);
    const [none, client, release] = await calledWith((done) => pool.connect(done));
    expect([none, client instanceof pg.Client, release]).toEqual([undefined, true, client.release]);
    release();
    expect(release).toThrow('Release called on client which has already been released to the pool.');
    expect((await calledWith((done) => pool.query(done)))[0].message).toMatch(/^Passing a function as the first/);
    expect((await calledWith((done) => pool.end(done)))[0]).toBeUndefined();
  });

  it('rejects a query that is no query, and goes on', async () => {
    const pool = open({ max: 1 });
    await expect(pool.query(null)).rejects.toThrow('null or undefined query');
    await expect(pool.query('select $1', 'text')).rejects.toThrow('must be an array');
    expect((await pool.query('select 1; select 2')).length).toBe(2);
  });

  it("gives an error the stack of the application's call", async () => {
    const pool = open();
    const findOrders = async () => void (await pool.query('nonsense'));
    expect((await findOrders().catch((error) => error)).stack).toContain('findOrders');
  });

  it("keeps the caller's async context through a wait", async () => {
    const [pool, context] = [open({ max: 1 }), new AsyncLocalStorage()];
    const seen = times(3, (index) => context.run(index, () => pool.query('select 1').then(() => context.getStore())));
    expect(await Promise.all(seen)).toEqual([0, 1, 2]);
  });

  it('runs a cursor and a named statement on a client', async () => {
    const client = await open().connect();
    const cursor = client.query(new Cursor('select generate_series(1, 3) as v'));
    expect(await cursor.read(2)).toEqual([{ v: 1 }, { v: 2 }]);
    await cursor.close();
    expect((await client.query({ name: 'one', text: 'select 1', rowMode: 'array' })).rows).toEqual([[1]]);
    client.release();
  });

  it('emits its events in order, with the client', async () => {
    const pool = open();
    const events = record(pool, 'connect', 'acquire', 'release', 'remove');
    const [client, error] = [await pool.connect(), new Error('unfit')];
    client.release();
    (await pool.connect()).release(error);
    await expect.poll(() => events.length).toBe(6);
    expect(events.map((event) => event.map((each) => (each === client ? 'client' : each)))).toEqual([
      ['connect', 'client'],
      ['acquire', 'client'],
      ['release', undefined, 'client'],
      ['acquire', 'client'],
      ['release', error, 'client'],
      ['remove', 'client'],
    ]);
  });

  it('runs what a connect listener sends before the first query', async () => {
    const pool = open().on('connect', (client) => client.query(`set application_name = 'early'`));
    expect((await pool.query('show application_name')).rows).toEqual([{ application_name: 'early' }]);
  });

  it('emits a release for every acquire, though the client has failed, been retired or died', async () => {
    const pool = open({ maxUses: 2 });
    const events = record(pool, 'acquire', 'release');
    for (const sql of ['select 1', 'select 1', 'nonsense', 'select pg_terminate_backend(pg_backend_pid())']) {
      await pool.query(sql).catch(() => {});
    }
    const client = (await pool.connect()).on('error', () => {});
    await Promise.all([new Promise((resolve) => client.on('end', resolve)), kill(client)]);
    client.release();
    expect(events.map(([name]) => name)).toEqual(times(5, () => ['acquire', 'release']).flat());
    expect(
      events
        .map(([name, error]) => name === 'release' && error?.code)
        .filter(Boolean)
        .slice(0, 2),
    ).toEqual(['42601', '57P01']);
  });

  it('does not lend a client again whose end was not awaited', async () => {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    const next = pid(pool);
    void client.end();
    client.release();
    expect(await next).not.toBe(client.processID);
  });

  it('replaces an idle client that has died', async () => {
    const pool = open();
    const client = await pool.connect();
    client.release();
    await kill(client);
    await expect.poll(() => pool.totalCount).toBe(0);
    expect(await pid(pool)).not.toBe(client.processID);
  });

  it.each(['onConnect', 'verify'])('gives the error of %s to one caller, from one attempt', async (hook) => {
    const error = Object.assign(new Error('not today'), { code: 'ECONNRESET' });
    let calls = 0;
    const outcome = () => (++calls === 1 ? error : undefined);
    const hooks = {
      onConnect: async (client) => ((await client.query('select 1'), outcome()) ? Promise.reject(error) : undefined),
      verify: (client, done) => client.query('select 1', () => done(outcome())),
    };
    const pool = open({ [hook]: hooks[hook], max: 1 });
    const [first, second] = await Promise.allSettled([pool.query('select 1'), pool.query('select 1')]);
    expect([first.reason, second.status, calls]).toEqual([error, 'fulfilled', 2]);
    await pool.query('select 1');
    expect([calls, pool.totalCount]).toEqual([2, 1]);
  });

  it('tells log what it does', async () => {
    const lines = [];
    const log = (line) => lines.push(line);
    const pool = open({ log });
    await pool.query('select 1');
    await pool.end();
    expect([pool.log, lines]).toEqual([log, expect.arrayContaining(['new client connected', 'ending'])]);
  });

  it('makes its clients of the given class, with the given options', async () => {
    class Client extends pg.Client {
      connect(done?) {
        setImmediate(() => super.connect(done));
      }
    }
    const types = { getTypeParser: () => (text) => `<${text}>` };
    const client = await open({ Client, types, statement_timeout: 1234 }).connect();
    expect([client instanceof Client, (await client.query('show statement_timeout')).rows]).toEqual([
      true,
      [{ statement_timeout: '<1234ms>' }],
    ]);
    client.release();
  });

  it('gives promises of the given class', async () => {
    class Own extends Promise<unknown> {}
    const pool = open({ Promise: Own, ssl: null });
    const calls = [pool.query('select 1'), pool.connect().then((client) => client.release())];
    await Promise.all(calls);
    expect([...calls, pool.end()]).toEqual(times(3, () => expect.any(Own)));
  });

  it('closes idle clients down to min, and opens none for it', async () => {
    const pool = open({ min: 2, idleTimeoutMillis: 50 });
    await pool.query('select 1');
    await sleep(200);
    expect(pool.totalCount).toBe(1);
    for (const client of await borrow(pool, 4)) client.release();
    await expect.poll(() => pool.totalCount).toBe(2);
    await sleep(200);
    expect(counts(pool)).toEqual([2, 2, 0]);
  });

  it('retires a client after maxUses, and after maxLifetimeSeconds but not while it is lent', async () => {
    const used = open({ maxUses: 2 });
    const pids = [await pid(used), await pid(used), await pid(used)];
    expect([pids[1] === pids[0], pids[2] === pids[0]]).toEqual([true, false]);
    const aged = open({ maxLifetimeSeconds: 0.1 });
    const client = await aged.connect();
    await sleep(200);
    expect([await pid(client), aged.expiredCount]).toEqual([client.processID, 1]);
    client.release();
    expect([aged.totalCount, aged.expiredCount]).toEqual([0, 0]);
  });

  it('gives up waiting after connectionTimeoutMillis, in the same words', async () => {
    const pool = open({ max: 1, connectionTimeoutMillis: 1500 });
    const client = await pool.connect();
    await expect(pool.query('select 1')).rejects.toThrow(/^timeout exceeded when trying to connect$/);
    expect(counts(pool)).toEqual([1, 0, 0]);
    client.release();
  });

  it('waits in end for its loans, closes its clients, and then refuses in the same words', async () => {
    const pool = open();
    const [idle, lent] = await borrow(pool, 2);
    idle.release();
    const closed = Promise.all([once(idle, 'end'), once(lent, 'end')]);
    const ended = pool.end();
    await expect(pool.query('select 1')).rejects.toThrow('Cannot use a pool after calling end on the pool');
    await expect(pool.connect()).rejects.toThrow('Cannot use a pool after calling end on the pool');
    expect([await pid(lent), pool.ending, pool.ended]).toEqual([lent.processID, true, false]);
    lent.release();
    expect([await ended, pool.ended, counts(pool)]).toEqual([undefined, true, [0, 0, 0]]);
    await closed;
  });

  it('finishes a first query that was started just before end', async () => {
    const pool = open();
    const query = pool.query('select 1 as v');
    await pool.end();
    expect((await query).rows).toEqual([{ v: 1 }]);
  });
});

it.each([
  ['pg.Pool', (options) => ownPool(new pg.Pool(options))],
  ['writer', (options) => cluster(options).writer],
])('%s logs in with a password that is assigned to its options', async (_, open) => {
  const [{ host, port }] = fleet.servers;
  const pool = open({ host, port, user: 'app', password: 'stale', database: 'postgres' });
  await expect(pid(pool)).rejects.toMatchObject({ code: '28P01' });
  pool.options.password = 'secret';
  await expect.poll(() => pid(pool)).toBeGreaterThan(0);
});
