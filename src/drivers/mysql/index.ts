import type { Pool } from 'mysql2';
import { Cluster } from '../../cluster/cluster.js';
import { readPlan } from '../../cluster/options.js';
import { Topology } from '../../cluster/topology.js';
import { MYSQL, type ClusterOptions } from './dialect.js';
import { MysqlDriver } from './driver.js';
import { ClusterPool } from './pool.js';

export type { Cluster, ClusterEvents, HostStatus } from '../../cluster/cluster.js';
export type { HostOptions } from '../../cluster/options.js';
export type { ClusterOptions };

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
