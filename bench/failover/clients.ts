import mysql from 'mysql2';
import pg from 'pg';
import postgresJs from 'postgres';
import * as spillwayMysql from 'spillway/mysql';
import * as spillwayPg from 'spillway/pg';
import { startHaproxy } from '../../harness/daemons';
import { LOOPBACK as host } from '../../harness/proxy';

export const WORKERS = 16;
const login = { user: 'app', password: 'secret' };
const PG_NAME = `current_setting('cluster_name') as name`;
const SQL = {
  pg: { read: `select ${PG_NAME}`, write: (id) => `insert into items values (${id}) returning ${PG_NAME}` },
  mysql: {
    read: 'select @@report_host as name',
    write: (id) => `insert into items values (${id}) returning @@report_host as name`,
  },
};

/** `read` and `write` give the name of the server that answered. */
const client = (sql, run, close) => ({
  read: async () => (await run(sql.read, 'reader'))[0].name,
  write: async (id) => (await run(sql.write(id), 'writer'))[0].name,
  close,
});

const viaCallback = (pool, sql) =>
  new Promise((resolve, reject) => pool.query(sql, (error, rows) => (error ? reject(error) : resolve(rows))));

const clusterOptions = (servers, balancer) => ({
  ...login,
  hosts: servers.map(({ port }, priority) => ({ host, port, priority })),
  pool: { max: WORKERS },
  balancer,
});

function pgCluster(servers, balancer?) {
  const db = spillwayPg.createCluster({ ...clusterOptions(servers, balancer), database: 'postgres' });
  return client(
    SQL.pg,
    async (sql, side) => (await db[side].query(sql)).rows,
    () => db.end({ force: true }),
  );
}

function pgPool([{ port }], close = () => {}) {
  const pool = new pg.Pool({ ...login, host, port, database: 'postgres', max: WORKERS }).on('error', () => {});
  return client(
    SQL.pg,
    async (sql) => (await pool.query(sql)).rows,
    () => (void pool.end(), close()),
  );
}

/** For each database, the clients: each is made from the servers in order of preference. */
export const clients = {
  pg: {
    'spillway/pg': (servers) => pgCluster(servers),
    'spillway/pg, 250 ms checks': (servers) => pgCluster(servers, { checkInterval: 250, checkTimeout: 250 }),
    async 'pg behind tuned HAProxy'(servers) {
      const haproxy = await startHaproxy(servers);
      return pgPool([haproxy], haproxy.close);
    },
    'postgres.js'(servers, { writes } = {}) {
      const addresses = { host: servers.map(() => host), port: servers.map(({ port }) => port) };
      const target = writes ? { target_session_attrs: 'primary' } : {};
      const sql = postgresJs({ ...login, ...addresses, ...target, database: 'postgres', max: WORKERS });
      return client(
        SQL.pg,
        (text) => sql.unsafe(text),
        () => sql.end({ timeout: 0 }),
      );
    },
    'pg.Pool': (servers) => pgPool(servers),
  },
  mysql: {
    'spillway/mysql'(servers) {
      const db = spillwayMysql.createCluster({ ...clusterOptions(servers), database: 'test' });
      return client(
        SQL.mysql,
        (sql, side) => viaCallback(db[side], sql),
        () => db.end({ force: true }),
      );
    },
    'mysql2 PoolCluster'(servers) {
      const cluster = mysql.createPoolCluster({ defaultSelector: 'ORDER' }).on('warn', () => {});
      for (const { name, port } of servers)
        cluster.add(name, { ...login, host, port, database: 'test', connectionLimit: WORKERS });
      return client(
        SQL.mysql,
        (sql) => viaCallback(cluster.of('*'), sql),
        () => cluster.end(() => {}),
      );
    },
    'mysql2 pool'([{ port }]) {
      const pool = mysql.createPool({ ...login, host, port, database: 'test', connectionLimit: WORKERS });
      return client(
        SQL.mysql,
        (sql) => viaCallback(pool, sql),
        () => pool.end(() => {}),
      );
    },
  },
};
