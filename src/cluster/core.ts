import type { EventEmitter } from 'node:events';
import { CatchUp } from './sessions/catch-up.js';
import type { Driver } from './driver.js';
import { Endpoint } from './lending/endpoint.js';
import type { Facade } from './lending/host-pool.js';
import { readLibraryOptions, type ClusterConfig, type Dialect, type EndpointConfig } from './options.js';
import type { Side } from './lending/pool-group.js';
import { Sessions } from './sessions/sessions.js';
import { sleepWhenUnused } from './hosts/sleep.js';
import { Topology } from './topology.js';
import type { TransactionDriver } from './transactions/transaction-guard.js';

/** What a library asks of a pool or connection that it makes. */
export type LibraryConfig = EndpointConfig & { reader: boolean };

/** The inside of a cluster: its parts, and the endpoints that stand on them. It runs until the last has ended. */
export class ClusterCore<C extends EventEmitter> {
  readonly topology: Topology<C>;
  readonly sessions: Sessions;
  readonly catchUp: CatchUp<C>;
  /** With those that libraries have made. */
  readonly endpoints = new Set<Endpoint<C>>();
  readonly writer: Endpoint<C>;
  readonly reader: Endpoint<C>;
  /** Whether `end` has been called on the cluster itself. */
  ending = false;
  #stopSleeping: (() => void) | undefined;
  #stopped: Promise<void> | undefined;
  #libraries = 0;

  constructor(
    readonly config: ClusterConfig,
    readonly driver: Driver<C>,
    readonly transactions: TransactionDriver<C>,
    private readonly dialect: Dialect,
  ) {
    this.topology = new Topology(config, driver);
    this.sessions = new Sessions(config.readYourWrites);
    this.catchUp = new CatchUp(this.topology, this.sessions);
    this.writer = this.#addEndpoint('writer', 'writer', config);
    this.reader = this.#addEndpoint('reader', 'reader', config);
  }

  start(): void {
    this.topology.wake();
    if (this.config.sleepAfter > 0) this.#stopSleeping = sleepWhenUnused(this.topology);
  }

  readLibraryOptions(options: unknown): LibraryConfig {
    return readLibraryOptions(this.dialect, this.config, options);
  }

  /** An endpoint for a library's pool or, with the facade `held`, for its single connection. */
  openEndpoint(config: LibraryConfig, held?: Facade<C>): Endpoint<C> {
    const side = config.reader ? 'reader' : 'writer';
    // A second connection is for moving to; the library does its own pooling.
    const own = held && { pool: { min: 0, max: 2, idleTimeout: 10_000 }, queue: undefined };
    const endpoint = this.#addEndpoint(`${side}-${++this.#libraries}`, side, { ...config, ...own });
    endpoint.ofLibrary = true;
    if (held !== undefined) endpoint.group.facade = { ...held, held: true };
    if (this.ending || this.#stopped !== undefined) void endpoint.end();
    return endpoint;
  }

  #addEndpoint(name: string, side: Side, config: EndpointConfig): Endpoint<C> {
    const { topology, endpoints } = this;
    const group = topology.addGroup(name, side, config);
    const endpoint = new Endpoint(group, topology, this.sessions, this.catchUp, async () => {
      endpoints.delete(endpoint);
      topology.removeGroup(group);
      if (endpoints.size === 0) await (this.#stopped ??= this.#stop());
    });
    endpoints.add(endpoint);
    return endpoint;
  }

  #stop(): Promise<void> {
    this.#stopSleeping?.();
    this.sessions.stop();
    return this.topology.stop();
  }
}
