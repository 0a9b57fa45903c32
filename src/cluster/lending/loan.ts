import type { EventEmitter } from 'node:events';
import { now } from '../../base/clock.js';
import { inThisContext } from '../../base/context.js';
import { RevokedError, TimeoutError } from '../../base/errors.js';
import { withDeadline } from '../../base/hooks.js';
import { poolControl } from '../../pool/internal.js';
import type { Connection, Holder } from '../hosts/connection.js';
import type { Answer, Statement } from '../driver.js';
import { effectOf, type Effect } from './statement-effect.js';
import type { Endpoint } from './endpoint.js';
import type { Host } from '../hosts/host.js';
import type { ConnectionLease } from './pool-group.js';
import { Query } from './query.js';
import type { Scope } from '../sessions/sessions.js';

/** Gets the events of a connection that a library holds for as long as it likes. */
export type HeldListener = (event: string | symbol, args: unknown[]) => void;

const isFatal = (event: string | symbol): boolean => event === 'error' || event === 'end' || event === 'close';

/**
 * A client in the application's hands. On a reader, the connection behind it may change: for good when its first
 * statement is repeated, and for one statement or transaction when that must see a write that its host lacks.
 */
export class ClientLoan<C extends EventEmitter> implements Holder<C> {
  /** The connection whose client the borrower has. */
  readonly #origin: Connection<C>;
  #home: ConnectionLease<C>;
  #detour: ConnectionLease<C> | undefined;
  /** Whether it has run nothing but settings. */
  #fresh = true;
  #running = 0;
  /** Whether its last statement has set something for the next. */
  #pinned = false;
  /** While it is not settled where a statement runs, those that follow wait here. */
  #queue: Array<() => void> | undefined;
  /** News of a death that may yet make no difference to the borrower. */
  #muted: Array<[Connection<C>, string | symbol, unknown[]]> | undefined;
  #state: 'open' | 'recalled' | 'released' | 'over' = 'open';

  private constructor(
    private readonly endpoint: Endpoint<C>,
    lease: ConnectionLease<C>,
    private readonly scope: Scope | undefined,
    private readonly held: HeldListener | undefined,
  ) {
    this.#home = this.#take(lease);
    this.#origin = lease.resource;
  }

  static borrow<C extends EventEmitter>(endpoint: Endpoint<C>, held?: HeldListener): Promise<ClientLoan<C>> {
    const { refusal } = endpoint;
    if (refusal !== undefined) return Promise.reject(refusal);
    // A held connection outlives the session that happened to open it.
    const scope = held === undefined ? endpoint.sessions.current() : undefined;
    const lease = endpoint.take(scope);
    if (lease !== undefined) return Promise.resolve(new ClientLoan(endpoint, lease, scope, held));
    return endpoint.wait(scope).then((lease) => new ClientLoan(endpoint, lease, scope, held));
  }

  get client(): C {
    return this.#origin.client;
  }

  /** The client that is running its statements. */
  get current(): C {
    return (this.#detour ?? this.#home).resource.client;
  }

  get direct(): boolean {
    return this.endpoint.group.side === 'writer' && !this.endpoint.sessions.enabled;
  }

  /** Whether its pool is closing, or is about to. */
  get unwanted(): boolean {
    return this.endpoint.group.state !== 'open' || this.#home.pool.state !== 'open';
  }

  excuse(): void {
    poolControl(this.#home.pool).excuseLoan(this.#home.resource);
  }

  submit(statement: Statement<C>, answer: Answer): void {
    if (this.#queue !== undefined) return void this.#queue.push(inThisContext(() => this.submit(statement, answer)));
    const { endpoint } = this;
    const { driver, group } = endpoint;
    const scope = endpoint.sessions.current(this.scope);
    this.#running++;
    if (group.side === 'writer')
      return this.#send(statement, scope, (...outcome) => this.#finish(statement, 'none', answer, outcome));

    const connection = (this.#detour ?? this.#home).resource;
    const { client, settings, host } = connection;
    const alone = this.#running === 1 && this.#detour === undefined && !driver.inTransaction(client);
    const closed = connection.closedByUser || (connection.death === undefined && driver.isEnding(client));
    const free = alone && !this.#pinned && settings.replayable && !closed && this.#state !== 'over';
    let effect = statement.opaque ? 'opaque' : effectOf(statement.text);
    // A rollback would undo it.
    if (effect === 'setting' && !alone) effect = 'opaque';
    const first = free && !statement.streams && (this.#fresh || endpoint.ofLibrary);
    this.#fresh &&= effect === 'setting';
    const finish: Answer = (...outcome) => this.#finish(statement, effect, answer, outcome);
    if (first || scope !== undefined) this.#queue = [];
    if (first && this.held !== undefined && endpoint.isReplica(host)) this.#tryIfStale(connection);

    if (scope !== undefined && effect !== 'setting' && !closed && !endpoint.catchUp.satisfies(host as Host<C>, scope)) {
      this.#reachWrites(scope, free && effect !== 'opaque').then(
        () => this.#run(statement, scope, first, finish),
        finish,
      );
    } else if (first && this.held !== undefined && group.hasBetterThan(host as Host<C>)) {
      this.#query(statement, scope, undefined, finish);
    } else this.#run(statement, scope, first, finish);
  }

  /** `error` is for the facade's listeners. */
  release(destroy = false, error?: unknown): void {
    if (this.#state === 'over') return;
    this.#state = 'released';
    if (!destroy && (this.#queue !== undefined || this.#running > 0)) return;
    this.#state = 'over';
    this.#endDetour();
    if (this.#origin !== this.#home.resource) this.#origin.borrower = undefined;
    this.endpoint.giveBack(this.#home, destroy, error);
  }

  recall(): void {
    if (this.held === undefined || this.#state === 'over' || this.#state === 'released') return;
    this.#state = 'recalled';
    if (this.#running > 0 || this.endpoint.driver.inTransaction(this.current)) return;
    this.release(true);
    this.held('error', [new RevokedError(`The connection to ${this.#home.resource.host.name} is no longer of use`)]);
  }

  relay(connection: Connection<C>, event: string | symbol, args: unknown[]): boolean {
    const inUse = connection === this.#home.resource || connection === this.#detour?.resource;
    if (inUse && isFatal(event) && this.#mayMoveFrom(connection)) (this.#muted ??= []).push([connection, event, args]);
    else if (inUse && this.held !== undefined) this.held(event, args);
    else if (connection === this.#origin) return !inUse && isFatal(event);
    else if (inUse && event !== 'drain') this.#origin.emit(event, ...args);
    return event !== 'drain';
  }

  #mayMoveFrom({ host, settings, closedByUser }: Connection<C>): boolean {
    const { endpoint } = this;
    if (this.#queue !== undefined) return true;
    if (!this.#fresh || this.held !== undefined || closedByUser) return false;
    return endpoint.topology.config.repeatReads && endpoint.isReplica(host) && settings.replayable;
  }

  /** A held connection is not lent anew, so it is tried ahead of a read. If it is dead, the read is repeated. */
  #tryIfStale(connection: Connection<C>): void {
    const host = connection.host as Host<C>;
    if (!connection.stale || !this.endpoint.topology.config.repeatReads) return;
    const deadline = { owner: host.name, phase: 'check', timeout: host.patience } as const;
    withDeadline(host.driver.ping(connection.client), deadline).catch((error: unknown) => {
      if (error instanceof TimeoutError) host.cut([connection], error);
    });
  }

  #take(lease: ConnectionLease<C>): ConnectionLease<C> {
    lease.resource.borrower = this;
    if (this.held !== undefined) poolControl(lease.pool).excuseLoan(lease.resource);
    return lease;
  }

  /** Waits for its own host to catch up or, if it is `free` to, makes a detour to one that has. */
  async #reachWrites(scope: Scope, free: boolean): Promise<void> {
    const { endpoint } = this;
    const { host, settings } = (this.#detour ?? this.#home).resource;
    if (!free || endpoint.group.state !== 'open')
      return void (await endpoint.catchUp.findHosts(endpoint.group, scope, now(), host as Host<C>));
    const lease = await endpoint.delayEndFor(endpoint.waitForDetour(scope, host as Host<C>, settings));
    if (lease === undefined) return;
    if (this.#state === 'over') endpoint.giveBack(lease, !lease.resource.settings.isPlain);
    else this.#detour = this.#take(lease);
  }

  #run(statement: Statement<C>, scope: Scope | undefined, first: boolean, finish: Answer): void {
    if (first) this.#query(statement, scope, this.#detour ?? this.#home, finish);
    else this.#send(statement, scope, finish);
  }

  #query(
    statement: Statement<C>,
    scope: Scope | undefined,
    first: ConnectionLease<C> | undefined,
    finish: Answer,
  ): void {
    const { endpoint } = this;
    const drop = (lease: ConnectionLease<C>, error?: unknown): void => {
      endpoint.giveBack(lease, true, error);
      // The borrower's statements still come by way of that client.
      if (lease.resource === this.#origin && this.#state !== 'over') this.#origin.borrower = this;
    };
    const adopt = (lease: ConnectionLease<C>): void => {
      if (lease === first) return;
      const former = this.#home;
      if (this.#state === 'over') return endpoint.giveBack(lease);
      if (this.#detour !== undefined) return void (this.#detour = this.#take(lease));
      this.#home = this.#take(lease);
      if (first === undefined) drop(former);
    };
    const { settings } = this.#home.resource;
    const movable = (): boolean => this.#state !== 'over';
    new Query(endpoint, statement, finish, scope, { first, settings, movable, adopt, drop }).start();
  }

  #send(statement: Statement<C>, scope: Scope | undefined, finish: Answer): void {
    const { sessions, group } = this.endpoint;
    const streams = statement.streams === true && group.side === 'writer';
    let answered = false;
    const answer: Answer = (...outcome) => {
      if (answered) return;
      answered = true;
      if (streams) sessions.streaming(scope, -1);
      if (group.side === 'writer') sessions.wrote(scope);
      finish(...outcome);
    };
    if (streams) sessions.streaming(scope, 1);
    try {
      // The driver would call back in the async context of the socket, which is in no session.
      statement.send(this.current, sessions.enabled ? inThisContext(answer) : answer);
    } catch (error) {
      process.nextTick(answer, error);
    }
  }

  #finish(statement: Statement<C>, effect: Effect, answer: Answer, outcome: Parameters<Answer>): void {
    this.#running--;
    this.#pinned = effect === 'next';
    if (effect !== 'none')
      for (const lease of [this.#home, this.#detour]) lease?.resource.settings.note(effect, statement, !!outcome[0]);
    if (this.#detour !== undefined && this.#running === 0) {
      if (!this.#pinned && !this.endpoint.driver.inTransaction(this.current)) this.#endDetour();
    }
    const [queue, muted] = [this.#queue, this.#muted];
    this.#queue = this.#muted = undefined;
    if (muted !== undefined) for (const news of muted) if (!this.relay(...news)) news[0].emit(news[1], ...news[2]);
    if (queue !== undefined) for (const submit of queue) submit();
    if (this.#state === 'released') this.release();
    else if (this.#state === 'recalled') this.recall();
    answer(...outcome);
  }

  /** A connection that was given this loan's settings would pass them on, since a later reset would not reach it. */
  #endDetour(): void {
    const lease = this.#detour;
    this.#detour = undefined;
    if (lease !== undefined) this.endpoint.giveBack(lease, this.held === undefined && !lease.resource.settings.isPlain);
  }
}
