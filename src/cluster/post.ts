import type { EventEmitter } from 'node:events';
import { RevokedError, messageOf } from '../base/errors.js';
import { callHook } from '../base/hooks.js';
import type { Slot } from '../pool/inventory.js';
import type { Lease } from '../pool/lease.js';
import type { PoolOptions } from '../pool/options.js';
import { backendOf, Pool, type PoolBackend } from '../pool/internal.js';

import type { Connector } from './connector.js';
import type { Host } from './host.js';

/** Which loans to revoke: all, those whose query can run elsewhere, or those on connections from before a time. */
export type Loans = 'all' | 'repeatable' | { openedBefore: number };

/** One host's pool for one side of the cluster. It lasts as long as the host has that duty. */
export class Post<C extends EventEmitter> {
  readonly pool: Pool<C>;
  /** For each connection, its last loan for a query that may be repeated elsewhere. */
  readonly repeatable = new WeakMap<C, Lease<C>>();
  /** The creation errors that leave the host in service. */
  readonly tolerated = new WeakSet<Error>();
  readonly #engine: PoolBackend<C>;
  readonly #connector: Connector<C>;
  readonly #prepare: (connection: C) => Promise<void>;
  #revocation: Error | undefined;

  constructor(
    readonly host: Host<C>,
    options: Partial<PoolOptions<C>>,
    connector: Connector<C>,
    steps: { prepare(connection: C): Promise<void>; returned(connection: C): void },
  ) {
    const { driver } = connector;
    const { reset, isBroken } = options;
    this.#connector = connector;
    this.#prepare = steps.prepare;
    this.pool = new Pool<C, []>({
      ...options,
      create: ({ signal }) => this.#create(signal),
      destroy: (connection) => connector.close(connection, this.pool.opts.destructionTimeout),
      reset: (connection) => {
        steps.returned(connection);
        const rollback = driver.reset(connection);
        return reset === undefined ? rollback : Promise.resolve(rollback).then(() => callHook(reset, [connection]));
      },
      isBroken: (error) => ['lost', 'busy'].includes(driver.classify(error)) || isBroken?.(error) === true,
      events: ['error', 'end', 'close'],
    });
    this.#engine = backendOf<C>(this.pool)!;

    this.pool.on('destroy', (connection, reason) => {
      if (reason === 'revoked')
        connector.cut(connection, this.#revocation ?? new RevokedError('The cluster has ended'));
      else if (reason === 'died') host.prompt();
    });
  }

  /** The host has been silent, which connections may not survive. None that is open now will be lent again. */
  suspect(): void {
    void this.#engine.clear();
  }

  revoke(cause: Error, which: Loans): void {
    const isPicked = ({ loan, resource, createdAt }: Slot<C>): boolean =>
      which === 'all' ||
      (which === 'repeatable' ? this.repeatable.get(resource) === (loan as unknown) : createdAt < which.openedBefore);
    this.#revocation = new RevokedError(`The connection to ${this.host.name} was cut: ${messageOf(cause)}`, cause);
    this.#engine.destroyer.revoke(cause, isPicked);
    this.#revocation = undefined;
  }

  /** Ends the duty. The loans run on; resolves when the last is over. */
  leave(): Promise<void> {
    const drained = this.#engine.closing.begin();
    this.#engine.creator.abort('is off duty');
    return drained;
  }

  /** One connection was lost, so the idle ones may be dead as well without knowing it yet. */
  dropIdle(): void {
    for (const slot of [...this.#engine.inventory.slots.values()])
      if (slot.state === 'idle') void this.#engine.retire(slot, 'cleared');
  }

  async #create(signal: AbortSignal): Promise<C> {
    const { host } = this;
    const connector = this.#connector;
    try {
      return await connector.open(host.address, signal, {
        onError: (connection, error) => this.#heard(connection, error),
        prepare: this.#prepare,
      });
    } catch (error) {
      const fault = connector.driver.classify(error as Error);
      if (fault === 'lost') host.prompt();
      // The server is well, and the connections that are open work.
      if ((fault === 'full' || fault === 'denied') && this.pool.size - this.#engine.inventory.creating > 0)
        this.tolerated.add(error as Error);
      throw error;
    }
  }

  #heard(connection: C, error: Error): void {
    const fault = this.#connector.driver.classify(error);
    if (fault !== 'readOnly' && fault !== 'lost') return;
    this.host.prompt();
    // Not destroyed now: its borrower may want to roll back. A new connection has its role checked.
    const slot = this.#engine.inventory.slots.get(connection);
    if (slot !== undefined) slot.retireReason ??= 'broken';
  }
}
