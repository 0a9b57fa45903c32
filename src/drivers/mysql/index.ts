import type { ConnectionOptions, Pool, PoolConnection, SslOptions } from 'mysql2';
import { Cluster } from '../../cluster/cluster.js';
import { readPlan, type CommonClusterOptions, type Dialect } from '../../cluster/options.js';
import { Topology } from '../../cluster/topology.js';
import { parseJson } from '../../cluster/url.js';
import { MysqlDriver } from './driver.js';
import { ClusterPool } from './pool.js';

export type { Cluster, ClusterEvents, HostStatus } from '../../cluster/cluster.js';
export type { HostOptions } from '../../cluster/options.js';

type PoolOnly = 'pool' | 'connectionLimit' | 'maxIdle' | 'idleTimeout' | 'queueLimit' | 'waitForConnections';

/** The options of a MySQL or MariaDB cluster: its own, and those of a mysql2 connection. */
export interface ClusterOptions
  extends CommonClusterOptions<PoolConnection>, Omit<ConnectionOptions, PoolOnly | 'password' | 'ssl' | 'socketPath'> {
  /** A function is called for every connection. */
  password?: string | (() => string | Promise<string>);
  /** The certificate is checked against each host's own name, unless `rejectUnauthorized` is `false`. */
  ssl?: boolean | string | SslOptions;
}

const MYSQL: Dialect = {
  schemes: ['mysql', 'mariadb'],
  port: 3306,
  urlOption: 'uri',
  foreign: {
    waitForConnections: 'balancer: { maxWaiting }',
    maxIdle: 'pool: { idleTimeout }',
    socketPath: 'host',
    resetOnRelease: 'pool: { reset }',
  },
  readParameters: (parameters) =>
    Object.fromEntries(Object.entries(parameters).map(([name, value]) => [name, parseJson(value) ?? value])),
};

/** Watches a MySQL or MariaDB primary and its replicas, and gives a mysql2 pool for writes and one for reads. */
export function createCluster(url: string, options?: ClusterOptions): Cluster<Pool>;
export function createCluster(options: ClusterOptions): Cluster<Pool>;
export function createCluster(first: unknown, second?: unknown): Cluster<Pool> {
  const plan = readPlan(MYSQL, first, second);
  const driver = new MysqlDriver(plan.driver);
  // Before anything is started, since mysql2 may refuse the options.
  const configs = [driver.configFor(plan.hosts[0]!), driver.configFor(plan.hosts[0]!)] as const;
  const topology = new Topology(plan, driver);
  const writer = new ClusterPool(topology.writer, configs[0]);
  const reader = new ClusterPool(topology.reader, configs[1]);
  return new Cluster(topology, writer as unknown as Pool, reader as unknown as Pool);
}
