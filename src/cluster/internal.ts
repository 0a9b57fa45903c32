// The one door to this folder, for the drivers and the metrics.
export { Cluster, clusterCoreOf } from './cluster.js';
export type { ClusterEvents, HostStatus, Session, SessionOptions, TransactionOptions } from './cluster.js';
export { ClusterCore, type LibraryConfig } from './core.js';
export { classifyTransport } from './driver.js';
export type { Address, Answer, Attempt, Borrower, ClientListener, Driver, Fault, Login } from './driver.js';
export type { Observation, Statement } from './driver.js';
export { dnsHosts, srvHosts } from './config/dns.js';
export type { DnsHostsOptions, SrvHostsOptions } from './config/dns.js';
export type { Endpoint } from './lending/endpoint.js';
export { HeldConnection } from './lending/held-connection.js';
export type { Facade } from './lending/host-pool.js';
export { ClientLoan } from './lending/loan.js';
export { readPlan, type ClusterConfig, type EndpointConfig, type HostOptions } from './options.js';
export { withPassword } from './hosts/password.js';
export type { PoolGroup } from './lending/pool-group.js';
export type { Point, Position } from './decisions/position.js';
export { Query } from './lending/query.js';
export type { Fate, Inquiry, Isolation, TransactionDriver } from './transactions/transaction-guard.js';

// For the drivers' dialects.
export { isBlank } from './config/dialect.js';
export type { Dialect, MappedPool, Options, PoolDialect, QueueLimit } from './config/dialect.js';
export { distinct, joinUrl, splitUrl, unwrap, type UrlParts } from './config/url-forms.js';
export { parseValue } from './config/url-tls.js';
export type { CommonClusterOptions } from './options.js';
