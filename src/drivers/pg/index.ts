import type { ClientBase, ClientConfig, Pool, PoolClient } from 'pg';
import { Cluster } from '../../cluster/cluster.js';
import { readPlan, type CommonClusterOptions, type Dialect } from '../../cluster/options.js';
import { Topology } from '../../cluster/topology.js';
import { PgDriver } from './driver.js';
import { ClusterPool } from './pool.js';

export type { Cluster, ClusterEvents, HostStatus } from '../../cluster/cluster.js';
export type { HostOptions } from '../../cluster/options.js';

/** The options of a PostgreSQL cluster: its own, and those of a `pg.Client`. */
export interface ClusterOptions
  extends CommonClusterOptions<PoolClient>, Omit<ClientConfig, 'connectionTimeoutMillis'> {
  /** Runs on each new connection of `writer` and `reader` before it is lent. If it rejects, the connection fails. */
  onConnect?: (client: ClientBase) => unknown;
}

const POSTGRES: Dialect = {
  schemes: ['postgres', 'postgresql'],
  port: 5432,
  urlOption: 'connectionString',
  foreign: { verify: 'onConnect' },
  readParameters: (parameters) => parameters,
};

/** Watches a PostgreSQL primary and its replicas, and gives a `pg.Pool` for writes and one for reads. */
export function createCluster(url: string, options?: ClusterOptions): Cluster<Pool>;
export function createCluster(options: ClusterOptions): Cluster<Pool>;
export function createCluster(first: unknown, second?: unknown): Cluster<Pool> {
  const plan = readPlan(POSTGRES, first, second);
  const driver = new PgDriver(plan.driver);
  const topology = new Topology(plan, driver);
  const [writer, reader] = [topology.writer, topology.reader].map(
    (side) => new ClusterPool(side, driver, plan.hosts[0]!),
  );
  return new Cluster(topology, writer as unknown as Pool, reader as unknown as Pool);
}
