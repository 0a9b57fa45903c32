import mysql from 'mysql2';
import pg from 'pg';
import { mariadb, postgres } from '../support/databases';

/** Each driver's own pool, and how to give its database many connections and a user for each pool. */
export const pgDriver = {
  ...postgres,
  database: 'postgres',
  // Without a listener, the failure of an idle client ends the process.
  createPool: (config) => new pg.Pool(config).on('error', () => {}),
  endPool: (pool) => pool.end(),
  withValues: async (pool, values) =>
    (await pool.query('select $1::int as number, $2::text as text, $3::timestamptz as date', values)).rows,
  async allowConnections(servers, count) {
    // A replica stops when its primary allows more than it does.
    for (const server of servers.toReversed()) {
      await server.admin(`alter system set max_connections = ${count}`);
      await server.stop();
      await server.start();
    }
  },
  createUser: (user) => [`create user ${user} password 'secret' in role app`],
  setPassword: (user, password) => `alter user ${user} password '${password}'`,
  limitUser: (user, count) => `alter user ${user} connection limit ${count}`,
};

export const mysqlDriver = {
  ...mariadb,
  database: 'test',
  createPool: (config) => mysql.createPool(config),
  endPool: (pool) => pool.promise().end(),
  withValues: async (pool, values) =>
    (await pool.promise().execute('select ? as number, ? as text, ? as date', values))[0],
  async allowConnections(servers, count) {
    for (const server of servers) await server.admin(`set global max_connections = ${count}`);
  },
  createUser: (user) => [`create user ${user} identified by 'secret'`, `grant select, insert on test.* to ${user}`],
  setPassword: (user, password) => `alter user ${user} identified by '${password}'`,
  limitUser: (user, count) => `alter user ${user} with max_user_connections ${count}`,
};

export const drivers = [pgDriver, mysqlDriver].filter((driver) => driver.present);
