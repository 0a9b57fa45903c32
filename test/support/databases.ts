import * as mysqlAdapter from 'spillway/mysql';
import * as pgAdapter from 'spillway/pg';
import { onTestFinished } from 'vitest';
import { startMariadb } from '../../harness/mariadb';
import { startMysql } from '../../harness/mysql';
import { startPostgres } from '../../harness/postgres';
import { isInstalled } from './servers';

/** What the tests that both databases share need to know of each. */
export const postgres = {
  name: 'PostgreSQL',
  entry: 'spillway/pg',
  present: true,
  start: startPostgres,
  createCluster: pgAdapter.createCluster,
  query: async (target, sql) => (await target.query(sql)).rows,
  connect: (pool) => pool.connect(),
  serverName: `current_setting('cluster_name')`,
  session: 'pg_backend_pid()',
  sessions: `select pid as id from pg_stat_activity where usename = 'app'`,
  sleep: (seconds) => `pg_sleep(${seconds})`,
  series: (count) => `generate_series(1, ${count}) as seq`,
  kill: (session) => `select pg_terminate_backend(${session})`,
  limitConnections: (count) => `alter user app connection limit ${count || -1}`,
  pauseReplica: 'select pg_wal_replay_pause()',
  resumeReplica: 'select pg_wal_replay_resume()',
  queryTimeout: (sql, ms) => ({ text: sql, query_timeout: ms }),
  codes: { password: '28P01', readOnly: '25006' },
};

export const mariadb = {
  name: 'MariaDB',
  entry: 'spillway/mysql',
  present: isInstalled('mariadbd', 'mariadb-server'),
  start: startMariadb,
  createCluster: mysqlAdapter.createCluster,
  query: async (target, sql) => (await target.promise().query(sql))[0],
  connect: async (pool) => (await pool.promise().getConnection()).connection,
  serverName: '@@report_host',
  session: 'connection_id()',
  sessions: `select id from information_schema.processlist where user = 'app' and command = 'Sleep'`,
  sleep: (seconds) => `sleep(${seconds})`,
  /** A table of the numbers from 1, in the column `seq`. */
  series: (count) => `seq_1_to_${count}`,
  kill: (session) => `kill ${session}`,
  limitConnections: (count) => `alter user app with max_user_connections ${count}`,
  pauseReplica: 'stop replica',
  resumeReplica: 'start replica',
  queryTimeout: (sql, ms) => ({ sql, timeout: ms }),
  codes: { password: 'ER_ACCESS_DENIED_ERROR', readOnly: 'ER_OPTION_PREVENTS_STATEMENT' },
};

/** Oracle's own server, which Debian lacks. */
export const mysql = {
  ...mariadb,
  name: 'MySQL',
  present: true,
  start: startMysql,
  series: (count) => `json_table(concat('[0', repeat(',0', ${count - 1}), ']'), '$[*]' columns (seq for ordinality)) s`,
};

/** `npm run test:mysql` runs the shared tests on MySQL, in place of the other two. */
export const databases = process.env.SPILLWAY_TEST_MYSQL ? [mysql] : [postgres, mariadb];

/** Quick checks, so that the tests wait less. */
export const QUICK = { checkInterval: 100, checkTimeout: 400 };

/** Servers that last for one test. */
export async function serversFor(kind, options?) {
  const fleet = await kind.start(options);
  onTestFinished(() => fleet.close());
  return fleet;
}

/** A cluster that lasts for one test, with shorthands. */
export function clusterOf(kind, url, { balancer, ...options } = {}) {
  const db = kind.createCluster(url, { balancer: { ...QUICK, ...balancer }, ...options });
  onTestFinished(() => db.end({ force: true }));
  const value = async (target, expression) => (await kind.query(target, `select ${expression} as v`))[0].v;
  return {
    db,
    value,
    where: (target) => value(target, kind.serverName),
    write: (id, target = db.writer) => kind.query(target, `insert into items values (${id})`),
    roles: () =>
      db
        .status()
        .map((host) => host.role)
        .join(' '),
  };
}

export const idsOn = async (server) =>
  (await server.admin('select id from items order by id')).map((row) => Number(row.id));
