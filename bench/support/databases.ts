import { startMariadb } from '../../harness/mariadb';
import { startPostgres } from '../../harness/postgres';

/** What the benchmarks need to know of each database. `check` and `ping` are how those look on the wire. */
export const databases = {
  pg: {
    start: startPostgres,
    ours: 'spillway/pg',
    plain: 'pg.Pool',
    peers: ['pg.Pool behind HAProxy', 'postgres.js'],
    server: `current_setting('cluster_name')`,
    sleep: 'pg_sleep',
    check: 'pg_is_in_recovery',
    ping: Buffer.from('Q\0\0\0\x05\0'),
  },
  mysql: {
    start: startMariadb,
    ours: 'spillway/mysql',
    plain: 'mysql2 pool',
    peers: ['mysql2 PoolCluster'],
    server: '@@report_host',
    sleep: 'sleep',
    check: '@@global.read_only',
    ping: Buffer.from([1, 0, 0, 0, 0x0e]),
  },
};

export type Database = (typeof databases)['pg' | 'mysql'];

export const isOurs = (name: string): boolean => name.startsWith('spillway');
