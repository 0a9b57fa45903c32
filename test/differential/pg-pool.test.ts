import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { pgDriver } from './drivers';
import { compare, ending, recordEvents, until } from './observe';

const eventsOf = (pool) => recordEvents(pool, ['connect', 'acquire', 'release', 'remove']);
const counts = ({ totalCount, idleCount, waitingCount }) => ({ totalCount, idleCount, waitingCount });
const backend = async (target) => (await target.query('select pg_backend_pid() as id')).rows[0].id;
const removal = (events) => until(() => events.some((event) => event.startsWith('remove')));

compare(pgDriver, {
  async 'emits its events in order for a query, a loan and the end'(open) {
    const pool = open();
    const events = eventsOf(pool);
    await pool.query('select 1');
    events.push('answered');
    const client = await pool.connect();
    events.push('lent');
    client.release();
    events.push('released');
    await pool.end();
    await removal(events);
    return events;
  },

  async 'emits release and remove for a client that is released with an error, or with true'(open) {
    const pool = open();
    const events = eventsOf(pool);
    for (const reason of [new Error('unfit'), true]) {
      const removed = once(pool, 'remove');
      (await pool.connect()).release(reason);
      await removed;
    }
    return [events, counts(pool)];
  },

  async 'emits release for a client that died on loan'(open, server) {
    const pool = open();
    const events = eventsOf(pool);
    const client = (await pool.connect()).on('error', () => {});
    const ended = new Promise((resolve) => client.once('end', resolve));
    await server.admin(pgDriver.kill(await backend(client)));
    await ended;
    client.release();
    await removal(events);
    return [events.map((event) => event.split(' ')[0]).sort(), counts(pool)];
  },

  async 'runs what a connect listener sends before the first query'(open) {
    const pool = open().on('connect', (client) => client.query(`set application_name = 'listener'`));
    return (await pool.query('show application_name')).rows;
  },

  async 'counts its clients and its waiting callers'(open) {
    const pool = open({ max: 2 });
    const seen = [counts(pool)];
    const first = pool.query('select 1');
    seen.push(counts(pool));
    await first;
    seen.push(counts(pool));
    const clients = [await pool.connect(), await pool.connect()];
    const waiting = pool.query('select 1');
    seen.push(counts(pool));
    for (const client of clients) client.release();
    await waiting;
    seen.push(counts(pool));
    await pool.end();
    return [...seen, counts(pool)];
  },

  async 'counts a burst on a cold pool'(open) {
    const pool = open({ max: 2 });
    const queries = [1, 2, 3].map(() => pool.query('select 1'));
    const seen = counts(pool);
    await Promise.all(queries);
    return seen;
  },

  async 'shows its options, and hides the password'(open) {
    const given = {
      max: 3,
      min: 1,
      idleTimeoutMillis: 1234,
      maxUses: 5,
      maxLifetimeSeconds: 60,
      allowExitOnIdle: true,
    };
    const pool = open(given);
    const { max, user, database } = open().options;
    const shown = Object.keys(given).map((name) => pool.options[name]);
    return [shown, max, user, database, pool instanceof pg.Pool, JSON.stringify(pool.options).includes('secret')];
  },

  async 'passes the driver its own options, and calls log'(open) {
    class Client extends pg.Client {}
    let logged = false;
    const types = { getTypeParser: () => (text) => `<${text}>` };
    const pool = open({ Client, types, application_name: 'shop', statement_timeout: 4321, log: () => (logged = true) });
    const client = await pool.connect();
    const { rows } = await client.query(
      `select current_setting('application_name') a, current_setting('statement_timeout') b`,
    );
    client.release();
    return [rows, client instanceof Client, logged];
  },

  async 'serves waiting callers in order, and lends the client that was released last'(open) {
    const pool = open({ max: 2 });
    const [first, second] = [await pool.connect(), await pool.connect()];
    const order = [];
    const waiting = [1, 2, 3].map((number) => pool.query('select 1').then(() => order.push(number)));
    first.release();
    await Promise.all(waiting);
    second.release();
    const next = await pool.connect();
    next.release();
    return [order, next === second];
  },

  async 'replaces a client after maxUses'(open) {
    const pool = open({ maxUses: 2 });
    const ids = [];
    for (let count = 0; count < 5; count++) ids.push(await backend(pool));
    return ids.map((id) => ids.indexOf(id));
  },

  async 'closes a client after idleTimeoutMillis or maxLifetimeSeconds'(open) {
    const seen = [];
    for (const options of [{ idleTimeoutMillis: 50 }, { maxLifetimeSeconds: 1 }]) {
      const pool = open(options);
      const events = eventsOf(pool);
      await pool.query('select 1');
      await removal(events);
      seen.push(counts(pool));
    }
    return seen;
  },

  async 'opens nothing for min, and keeps that many'(open) {
    const pool = open({ min: 1, idleTimeoutMillis: 50 });
    await sleep(200);
    const before = counts(pool);
    for (const client of [await pool.connect(), await pool.connect()]) client.release();
    await until(() => pool.totalCount < 2);
    await sleep(200);
    return [before, counts(pool)];
  },

  async 'fails a caller who has waited for connectionTimeoutMillis'(open) {
    const pool = open({ max: 1, connectionTimeoutMillis: 1500 });
    const client = await pool.connect();
    const message = await pool.connect().catch((error) => error.message);
    client.release();
    return [message.includes('timeout exceeded when trying to connect'), counts(pool)];
  },

  async 'gives the error of onConnect or verify from one attempt'(open) {
    let calls = 0;
    const refuse = () => (++calls % 2 === 1 ? new Error('refused') : undefined);
    const onConnect = async () => {
      const error = refuse();
      if (error) throw error;
    };
    const seen = [];
    for (const options of [{ onConnect }, { verify: (client, done) => done(refuse()) }]) {
      const pool = open(options);
      seen.push(await ending(pool.query('select 1')), await ending(pool.query('select 1')), calls);
    }
    return seen;
  },

  async 'gives the driver’s errors for a query, a password and a database'(open) {
    const failure = (pool, sql) =>
      pool.query(sql).catch((error) => [error instanceof pg.DatabaseError, error.code, error.message, error.position]);
    return [
      await failure(open(), 'select nothing'),
      await failure(open({ password: 'wrong' }), 'select 1'),
      await failure(open({ database: 'missing' }), 'select 1'),
    ];
  },

  async 'refuses a second release, and a function for a query'(open) {
    const pool = open();
    const client = await pool.connect();
    client.release();
    const misuse = await new Promise((resolve) => pool.query((error) => resolve(error.message)));
    const { message } = await ending((async () => client.release())());
    // Ours goes on, with a sentence of its own.
    return [message.split('.')[0], misuse, counts(pool)];
  },

  async 'does not lend a client again that was ended'(open) {
    const pool = open({ max: 1 });
    const client = await pool.connect();
    const id = await backend(client);
    void client.end();
    client.release();
    return (await backend(pool)) === id;
  },

  async 'takes callbacks, and returns nothing then'(open) {
    const pool = open();
    const seen = [];
    const call = (start) => new Promise((resolve) => seen.push(start((...values) => resolve(values))));
    const [error, client, done] = await call((callback) => pool.connect(callback));
    seen.push(error, done === client.release);
    done();
    const [failure, result] = await call((callback) => pool.query('select $1::int as one', [1], callback));
    seen.push(failure, result.rows, (await call((callback) => pool.end(callback)))[0]);
    return seen;
  },

  async 'takes query objects, several statements and a cursor'(open) {
    const pool = open();
    const named = await pool.query({ name: 'one', text: 'select $1::int', values: [1], rowMode: 'array' });
    const several = await pool.query('select 1 as a; select 2 as b');
    const client = await pool.connect();
    const cursor = client.query(new Cursor('select generate_series(1, 5) as n'));
    const rows = await cursor.read(2);
    await cursor.close();
    client.release();
    return [named.rows, named.command, named.rowCount, several.map((result) => result.rows), rows];
  },

  async 'waits at its end for a loan, which goes on working'(open) {
    const pool = open();
    const client = await pool.connect();
    const seen = [pool.ending, pool.ended];
    const end = pool.end().then(() => seen.push('ended'));
    seen.push(pool.ending, pool.ended, (await client.query('select 1 as one')).rows);
    client.release();
    await end;
    return [...seen, pool.ending, pool.ended];
  },

  async 'finishes a first query that was sent just before the end'(open) {
    const pool = open();
    return Promise.all([ending(pool.query('select 1')), ending(pool.end())]);
  },

  async 'refuses a query and a loan after its end'(open) {
    const pool = open();
    await pool.end();
    return [await ending(pool.query('select 1')), await ending(pool.connect())];
  },
});
