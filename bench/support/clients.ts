import { Kysely, MysqlDialect, PostgresDialect, sql } from 'kysely';
import mysql from 'mysql2';
import pg from 'pg';
import postgresJs from 'postgres';
import * as spillwayMysql from 'spillway/mysql';
import * as spillwayPg from 'spillway/pg';
import { startHaproxy } from '../../harness/daemons';
import type { Row } from '../../harness/fleet';
import { LOOPBACK as host } from '../../harness/proxy';

export type Side = 'writer' | 'reader';
export type Query = (text: string) => Promise<Row[]>;

/** What a benchmark asks of a client. Every pool has its default options, so ten connections for each host. */
export interface Client extends Partial<Record<Side, Query>> {
  /** Runs one statement between `BEGIN` and `COMMIT`. */
  transaction: Query;
  session?<T>(task: () => Promise<T>): Promise<T>;
  close(): unknown;
}

/** `ports` has the primary first. A peer gets pools for `sides` only. */
export interface Setup {
  ports: number[];
  sides: Side[];
}

export const PG = { host, user: 'app', password: 'secret', database: 'postgres' };
export const MYSQL = { ...PG, database: 'test' };

const pgQuery = (target) => async (text) => (await target.query(text)).rows;
const mysqlQuery = (target) => (text) =>
  new Promise((resolve, reject) => target.query(text, (error, rows) => (error ? reject(error) : resolve(rows))));

const ignore = () => {};

/** A transaction as the driver's manual writes it. */
const byHand = (borrow, queryOn) => async (text) => {
  const connection = await borrow();
  const query = queryOn(connection.on('error', ignore));
  try {
    await query('BEGIN');
    const rows = await query(text);
    await query('COMMIT');
    return rows;
  } catch (error) {
    await query('ROLLBACK').catch(ignore);
    throw error;
  } finally {
    connection.off('error', ignore).release();
  }
};

const throughKysely = (Dialect) => (pool) => {
  const db = new Kysely({ dialect: new Dialect({ pool }) });
  return async (text) => (await sql.raw(text).execute(db)).rows;
};

function cluster(entry, { host, ...login }, queryOn, queryOnPool = queryOn) {
  return ({ ports }: Setup): Client => {
    const db = entry.createCluster({ ...login, hosts: ports.map((port) => ({ host, port })) });
    return {
      writer: queryOnPool(db.writer),
      reader: queryOnPool(db.reader),
      transaction: (text) => db.transaction((client) => queryOn(client)(text)),
      session: (task) => db.session(task),
      close: () => db.end({ force: true }),
    };
  };
}

/** A peer is told by hand what a cluster finds out: to read from the replicas in turn, and with one, from it first. */
function peer(open: (ports: number[], inTurn: boolean, side: Side) => unknown) {
  return async ({ ports, sides }: Setup): Promise<Client> => {
    const [primary, ...replicas] = ports;
    const inTurn = replicas.length > 1;
    const readers = inTurn ? replicas : [...replicas, primary];
    const writer = sides.includes('writer') ? await open(ports, false, 'writer') : undefined;
    const reader = sides.includes('reader') ? await open(readers, inTurn, 'reader') : undefined;
    return {
      writer: writer?.query,
      reader: reader?.query,
      transaction: writer?.transaction,
      close: () => Promise.all([writer?.close(), reader?.close()]),
    };
  };
}

function pgPool(port, queryOnPool = pgQuery) {
  const pool = new pg.Pool({ ...PG, port }).on('error', ignore);
  return { query: queryOnPool(pool), transaction: byHand(() => pool.connect(), pgQuery), close: () => void pool.end() };
}

function mysqlPool(pool, close, queryOnPool = mysqlQuery) {
  const borrow = () =>
    new Promise((resolve, reject) => pool.getConnection((error, lent) => (error ? reject(error) : resolve(lent))));
  return { query: queryOnPool(pool), transaction: byHand(borrow, mysqlQuery), close };
}

const plainMysql = (queryOnPool) =>
  peer(([port]) => {
    const pool = mysql.createPool({ ...MYSQL, port });
    return mysqlPool(pool, () => pool.end(ignore), queryOnPool);
  });

export const clients: Record<string, (setup: Setup) => Client | Promise<Client>> = {
  'spillway/pg': cluster(spillwayPg, PG, pgQuery),
  'spillway/pg under Kysely': cluster(spillwayPg, PG, pgQuery, throughKysely(PostgresDialect)),
  'pg.Pool': peer(([port]) => pgPool(port)),
  'pg.Pool under Kysely': peer(([port]) => pgPool(port, throughKysely(PostgresDialect))),
  'pg.Pool behind HAProxy': peer(async (ports, inTurn) => {
    const haproxy = await startHaproxy(
      ports.map((port) => ({ port })),
      { inTurn },
    );
    const pool = pgPool(haproxy.port);
    return { ...pool, close: () => (pool.close(), haproxy.close()) };
  }),
  'postgres.js': peer((ports, _inTurn, side) => {
    const target = side === 'writer' ? { target_session_attrs: 'primary' } : {};
    const db = postgresJs({ ...PG, ...target, host: ports.map(() => host), port: ports });
    return {
      query: (text) => db.unsafe(text),
      transaction: (text) => db.begin((inside) => inside.unsafe(text)),
      close: () => db.end({ timeout: 0 }),
    };
  }),

  'spillway/mysql': cluster(spillwayMysql, MYSQL, mysqlQuery),
  'spillway/mysql under Kysely': cluster(spillwayMysql, MYSQL, mysqlQuery, throughKysely(MysqlDialect)),
  'mysql2 pool': plainMysql(mysqlQuery),
  'mysql2 pool under Kysely': plainMysql(throughKysely(MysqlDialect)),
  'mysql2 PoolCluster': peer((ports, inTurn) => {
    const pools = mysql.createPoolCluster({ defaultSelector: inTurn ? 'RR' : 'ORDER' }).on('warn', ignore);
    for (const port of ports) pools.add(String(port), { ...MYSQL, port });
    return mysqlPool(pools.of('*'), () => pools.end(ignore));
  }),
};
