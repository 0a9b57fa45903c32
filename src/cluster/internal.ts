// The one door to this folder, for the drivers and the metrics.
export { Cluster, clusterCoreOf } from './cluster.js';
export type { ClusterEvents, HostStatus, Session, SessionOptions, TransactionOptions } from './cluster.js';
export { ClusterCore, type LibraryConfig } from './core.js';
export { classifyTransport } from './driver.js';
export type { Address, Answer, Attempt, Borrower, ClientListener, Driver, Fault, Login } from './driver.js';
export type { Observation, Statement } from './driver.js';
export { dnsHosts, srvHosts } from './dns.js';
export type { DnsHostsOptions, SrvHostsOptions } from './dns.js';
export type { Endpoint } from './endpoint.js';
export { HeldConnection } from './held-connection.js';
export type { Facade } from './host-pool.js';
export { ClientLoan } from './loan.js';
export { readPlan, type ClusterConfig, type EndpointConfig, type HostOptions } from './options.js';
export { withPassword } from './password.js';
export type { PoolGroup } from './pool-group.js';
export type { Point, Position } from './position.js';
export { Query } from './query.js';
export type { Fate, Inquiry, Isolation, TransactionDriver } from './transaction-guard.js';
