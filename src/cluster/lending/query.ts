import type { EventEmitter } from 'node:events';
import { Repeater } from '../../balancer/internal.js';
import { now } from '../../base/clock.js';
import { ClosedError } from '../../base/errors.js';
import type { Hedgeable } from '../hosts/connection.js';
import { isLoss, type Answer, type Statement } from '../driver.js';
import type { Endpoint } from './endpoint.js';
import type { Host } from '../hosts/host.js';
import type { ConnectionLease } from './pool-group.js';
import { findPart, type Part } from './blame.js';
import type { Scope } from '../sessions/sessions.js';
import type { SessionSettings } from './session-settings.js';

/** Where the statement of a borrower runs, in place of a connection of its own. */
export interface Placement<C> {
  /** For the first attempt. */
  readonly first: ConnectionLease<C> | undefined;
  /** What any other connection must be made like. */
  readonly settings: SessionSettings;
  /** Whether the statement may still be sent elsewhere. */
  movable(): boolean;
  /** Takes over the connection that gave the outcome. */
  adopt(lease: ConnectionLease<C>): void;
  /** Destroys one that has failed. The borrower may still hold its client, so nobody else may have it. */
  drop(lease: ConnectionLease<C>, error: unknown): void;
}

/** One statement, from borrowing a connection to the answer. On a replica it may be repeated or hedged. */
export class Query<C extends EventEmitter> extends Repeater<[unknown, unknown]> implements Hedgeable {
  /** The connections that are running it. */
  readonly #leases: Array<ConnectionLease<C>> = [];
  #first: ConnectionLease<C> | undefined;
  #failures = 0;
  #lastError: unknown;
  /** The server that has died under it, perhaps because of it, and when that had last passed a check. */
  #suspected: { host: object; observedAt: number } | undefined;
  /** The hosts on which it has met a conflict. They are healthy, so nothing else keeps it from going back. */
  #tried: Set<object> | undefined;

  constructor(
    private readonly endpoint: Endpoint<C>,
    private readonly statement: Statement<C>,
    answer: Answer,
    private readonly scope: Scope | undefined,
    private readonly placement?: Placement<C>,
  ) {
    super((error, outcome, failed) => (failed ? answer(error) : answer(null, outcome![0], outcome![1])));
    this.#first = placement?.first;
  }

  /** Runs a pool's own `query`. */
  static run<C extends EventEmitter>(endpoint: Endpoint<C>, statement: Statement<C>, answer: Answer): void {
    const { refusal } = endpoint;
    if (refusal !== undefined) process.nextTick(answer, refusal);
    else new Query(endpoint, statement, answer, endpoint.sessions.current()).start();
  }

  hedge(from: object): boolean {
    if (!this.#repeatable || !this.endpoint.group.avoids(from)) return false;
    this.again();
    return true;
  }

  protected attempt(): void {
    const { endpoint, scope, placement } = this;
    const tried = this.#tried;
    const lease = placement === undefined && tried === undefined ? endpoint.take(scope) : this.#first;
    this.#first = undefined;
    if (lease !== undefined) return this.#send(lease);
    (placement === undefined
      ? endpoint.wait(scope, false, tried)
      : endpoint.waitLike(scope, placement.settings, tried)
    ).then(
      (lease) => (this.settled ? endpoint.giveBack(lease) : this.#send(lease)),
      (error: unknown) => {
        if (placement !== undefined && this.#repeatable && isLoss(endpoint.driver.classify(error))) {
          this.#failures++;
          this.fail(error, true);
        } else this.withdraw(error instanceof ClosedError ? (this.#lastError ?? error) : error);
      },
    );
  }

  protected override abandon(): void {
    for (const { resource } of this.#leases) {
      resource.read = undefined;
      (resource.host as Host<C>).cut([resource], new Error('its read has been answered elsewhere'));
    }
  }

  get #repeatable(): boolean {
    const { config, hosts } = this.endpoint.topology;
    return (
      config.repeatReads && !this.settled && this.#failures < hosts.length + 2 && (this.placement?.movable() ?? true)
    );
  }

  #send(lease: ConnectionLease<C>): void {
    const { endpoint } = this;
    const connection = lease.resource;
    const onReplica = endpoint.isReplica(connection.host);
    if (onReplica) {
      connection.read = this;
      connection.sentAt = now();
      endpoint.topology.watchdog.reads++;
      endpoint.topology.watchdog.watch();
    }
    this.#leases.push(lease);
    const answer: Answer = (error, result, fields) => {
      const index = this.#leases.indexOf(lease);
      if (this.settled || index === -1) return;
      this.#leases.splice(index, 1);
      connection.read = undefined;
      if (endpoint.group.side === 'writer') endpoint.sessions.wrote(this.scope);
      if (error) return this.#failed(lease, error, onReplica);
      if (onReplica) connection.host.latency.addQuery(connection.sentAt, connection.heardAt - connection.sentAt);
      this.#keep(lease);
      this.succeed([result, fields]);
    };
    try {
      this.statement.send(connection.client, answer);
    } catch (error) {
      process.nextTick(answer, error);
    }
  }

  #failed(lease: ConnectionLease<C>, error: unknown, onReplica: boolean): void {
    const connection = lease.resource;
    const fault = this.endpoint.driver.classify(error);
    if (fault === 'conflict') (this.#tried ??= new Set()).add(connection.host);
    // A driver's own timer may have raised it, with no word on the connection.
    if (fault === 'abandoned') connection.failed(error);
    const conclude = (part: Part): boolean => {
      const { host } = connection;
      if (part === 'either') this.#suspected ??= { host, observedAt: host.observedAt };
      // A proxy in front of a dead server may go on taking queries, which says nothing new of this one.
      const firstDeath = this.#suspected?.host === host && this.#suspected.observedAt === host.observedAt;
      const repeats = this.#repeatable && (part === 'victim' || (part === 'either' && firstDeath));
      this.#failures++;
      this.#lastError = error;
      if (!repeats && !this.settled) this.#keep(lease, error);
      else if (this.placement !== undefined) this.placement.drop(lease, error);
      else this.endpoint.giveBack(lease, false, error);
      // If this was a hedge, the read that it stood in for needs another.
      if (repeats) for (const { resource } of this.#leases) resource.read = this;
      return repeats;
    };
    const part = onReplica && this.#repeatable ? findPart(connection.host as Host<C>, connection, error) : 'cause';
    this.fail(error, typeof part === 'string' ? conclude(part) : part.then(conclude));
  }

  #keep(lease: ConnectionLease<C>, error?: unknown): void {
    const { endpoint, placement } = this;
    if (placement !== undefined) placement.adopt(lease);
    else endpoint.giveBack(lease, error !== undefined && endpoint.group.isBroken(error), error);
  }
}
