import type { Pool } from 'pg';
import { Cluster } from '../../cluster/cluster.js';
import { readPlan } from '../../cluster/options.js';
import { Topology } from '../../cluster/topology.js';
import { POSTGRES, type ClusterOptions } from './dialect.js';
import { PgDriver } from './driver.js';
import { ClusterPool } from './pool.js';

export type { Cluster, ClusterEvents, HostStatus } from '../../cluster/cluster.js';
export type { HostOptions } from '../../cluster/options.js';
export type { ClusterOptions };

/** Watches a PostgreSQL primary and its replicas, and gives a `pg.Pool` for writes and one for reads. */
export function createCluster(url: string, options?: ClusterOptions): Cluster<Pool>;
export function createCluster(options: ClusterOptions): Cluster<Pool>;
export function createCluster(first: unknown, second?: unknown): Cluster<Pool> {
  const plan = readPlan(POSTGRES, first, second);
  const { onConnect, Client } = plan.driverPool;
  const driver = new PgDriver({ ...plan.driver, onConnect, Client } as object);
  const topology = new Topology(plan, driver);
  const [writer, reader] = [topology.writer, topology.reader].map(
    (side) => new ClusterPool(side, driver, plan.hosts[0]!),
  );
  return new Cluster(topology, writer as unknown as Pool, reader as unknown as Pool);
}
