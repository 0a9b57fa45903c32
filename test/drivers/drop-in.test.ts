import { once } from 'node:events';
import { sql as drizzleSql } from 'drizzle-orm';
import { drizzle as drizzleMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzlePg } from 'drizzle-orm/node-postgres';
import knex from 'knex';
import { Kysely, MysqlDialect, PostgresDialect } from 'kysely';
import pg from 'pg';
import Cursor from 'pg-cursor';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startPgBouncer } from '../../harness/daemons';
import { record, sleep, times } from '../support/core';
import { clusterOf, databases, idsOn, mariadb, postgres, serversFor } from '../support/databases';
import { isInstalled } from '../support/servers';

const kysely = (Dialect) => (pool) => {
  const db = new Kysely({ dialect: new Dialect({ pool }) });
  return {
    insert: (id, on = db) => on.insertInto('items').values({ id }).execute(),
    count: async () => (await db.selectFrom('items').selectAll().execute()).length,
    transaction: (work) => db.transaction().execute(work),
  };
};

const drizzle = (open, rowsOf) => (pool) => {
  const db = open(pool);
  return {
    insert: (id, on = db) => on.execute(drizzleSql`insert into items values (${id})`),
    count: async () => rowsOf(await db.execute(drizzleSql`select * from items`)).length,
    transaction: (work) => db.transaction(work),
  };
};

const builders = {
  PostgreSQL: [
    kysely(PostgresDialect),
    drizzle(drizzlePg, (result) => result.rows),
    (pool) => {
      const db = knex({ client: 'pg', connectionPool: pool });
      return {
        insert: (id, on = db) => on('items').insert({ id }),
        count: async () => (await db('items')).length,
        transaction: (work) => db.transaction(work),
      };
    },
  ],
  MariaDB: [kysely(MysqlDialect), drizzle(drizzleMysql, (result) => result[0])],
};

it.for(databases.filter((kind) => kind.present))(
  '$name serves query builders before and after a promotion',
  async (kind) => {
    const fleet = await serversFor(kind, { replicas: 1 });
    const [old, heir] = fleet.servers;
    const { db, roles } = clusterOf(kind, fleet.url());
    const clients = builders[kind.name].map((build) => [build(db.writer), build(db.reader)]);
    let count = 0;
    const exercise = async (primary) => {
      for (const [writer, reader] of clients) {
        const rolledBack = writer.transaction(async (transaction) => {
          await writer.insert(-1, transaction);
          // This must get another connection, or it would be rolled back too.
          await writer.insert(++count);
          throw new Error('changed my mind');
        });
        await expect(rolledBack).rejects.toThrow('changed my mind');
        await writer.transaction(async (transaction) => void (await writer.insert(++count, transaction)));
        await expect.poll(reader.count).toBe(count);
      }
      expect(await idsOn(primary)).toEqual(times(count, (index) => index + 1));
    };
    await exercise(old);
    old.proxy.crash();
    await heir.promote();
    await expect.poll(roles).toBe('unknown primary');
    await exercise(heir);
    expect(db.status()[1].writer.lent).toBe(0);
  },
);

it('stands in for pg.Pool', async () => {
  const fleet = await serversFor(postgres, { replicas: 0 });
  const onConnect = (client) => client.query(`set application_name = 'shop'`);
  const { writer, reader } = clusterOf(postgres, fleet.url(), { onConnect }).db;
  const events = record(writer, 'connect', 'acquire', 'release', 'remove');
  const viaCallback = (...args) =>
    new Promise((resolve) => writer.query(...args, (error, result) => resolve(error ?? result.rows)));
  expect([writer, reader]).toEqual([expect.any(pg.Pool), expect.any(pg.Pool)]);
  expect(await viaCallback('show application_name')).toEqual([{ application_name: 'shop' }]);
  expect(await viaCallback({ text: 'select $1::int', rowMode: 'array' }, [7])).toEqual([[7]]);
  expect(await viaCallback('nonsense')).toBeInstanceOf(pg.DatabaseError);
  await expect(writer.query(new Cursor('select 1'))).rejects.toThrow('use pool.connect()');

  const [client, release] = await new Promise((resolve) => writer.connect((_, ...lent) => resolve(lent)));
  expect(await client.query(new Cursor('select 1 as v')).read(5)).toEqual([{ v: 1 }]);
  expect([writer.totalCount, writer.idleCount, writer.waitingCount]).toEqual([1, 0, 0]);
  release();
  expect(await writer.connect()).toBe(client);
  expect(release).toThrow('released already');
  client.release(true);
  expect([writer.totalCount, writer.options.port, Object.keys(writer.options).includes('password')]).toEqual([
    0,
    fleet.servers[0].port,
    false,
  ]);
  expect([...new Set(events.map(([name]) => name))]).toEqual(['connect', 'acquire', 'release', 'remove']);

  await new Promise((resolve) => writer.end(resolve));
  expect([writer.ended, reader.ended, (await reader.query('select 1')).rowCount]).toEqual([true, false, 1]);
});

it.skipIf(!mariadb.present)('stands in for a mysql2 pool', async () => {
  const fleet = await serversFor(mariadb, { replicas: 0 });
  const { db } = clusterOf(mariadb, `${fleet.url()}?namedPlaceholders=true`, { rowsAsArray: true, pool: { max: 1 } });
  const { writer } = db;
  const call = (method, ...args) =>
    new Promise((resolve) => writer[method](...args, (error, value) => resolve(error ?? value)));
  expect(await call('query', 'select 1')).toEqual([[1]]);
  expect(await call('query', { sql: 'select :a' }, { a: 2 })).toEqual([[2]]);
  expect(await call('execute', 'select ? + 1', [2])).toEqual([[3]]);
  expect(await call('execute', 'nonsense')).toMatchObject({ code: 'ER_PARSE_ERROR' });
  expect((await writer.promise().execute('select 4'))[0]).toEqual([[4]]);
  expect((await once(writer.query('select 5'), 'result'))[0]).toEqual([5]);
  expect(writer.escape("it's")).toBe("'it\\'s'");

  const careless = await writer.promise().getConnection();
  await careless.query('set autocommit = 0');
  careless.release();
  await call('query', 'insert into items values (1)');
  expect(await idsOn(fleet.servers[0])).toEqual([1]);

  const aborted = () => fleet.servers[0].admin(`show global status like 'Aborted_clients'`);
  const [before, other] = [await aborted(), clusterOf(mariadb, fleet.url())];
  await other.write(2).then(() => other.db.end());
  expect(await aborted()).toEqual(before);

  const connection = await call('getConnection');
  connection.destroy();
  await expect.poll(() => db.status()[0].writer).toMatchObject({ lent: 0, destroyed: 1, destroying: 0 });
  await writer.promise().end();
  expect(await call('query', 'select 1')).toMatchObject({ code: 'ERR_POOL_CLOSED' });
});

describe.skipIf(!isInstalled('pgbouncer', 'pgbouncer'))('through PgBouncer in transaction mode', () => {
  it('finds the roles, rolls back, refuses a wrong password and follows a promotion', async () => {
    const fleet = await serversFor(postgres, { replicas: 1 });
    const bouncers = await Promise.all(fleet.servers.map(startPgBouncer));
    for (const bouncer of bouncers) onTestFinished(bouncer.close);
    const { db, where, write } = clusterOf(postgres, fleet.url(bouncers), { maxLag: '5s' });
    expect([await where(db.writer), await where(db.reader)]).toEqual(['db1', 'db2']);
    const client = await db.writer.connect();
    await client.query('begin; insert into items values (1)');
    client.release();
    await expect(clusterOf(postgres, fleet.url(bouncers), { password: 'wrong' }).write(0)).rejects.toThrow(/^SASL/);

    const read = postgres.query(db.reader, `select pg_sleep(0.5), ${postgres.serverName} as name`);
    await sleep(200);
    fleet.servers[1].proxy.crash();
    expect(await read).toMatchObject([{ name: 'db1' }]);
    await fleet.servers[1].proxy.restore();

    await fleet.servers[0].stop();
    await fleet.servers[1].promote();
    await expect.poll(() => db.status()[1].role).toBe('primary');
    await write(2);
    expect(await idsOn(fleet.servers[1])).toEqual([2]);
  });
});
