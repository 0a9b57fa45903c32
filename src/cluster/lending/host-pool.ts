import type { EventEmitter } from 'node:events';
import { backgroundTimer, now } from '../../base/clock.js';
import { inBackground } from '../../base/context.js';
import { PoolError, RevokedError, TimeoutError } from '../../base/errors.js';
import { callHook, isThenable, withDeadline, type Hook } from '../../base/hooks.js';
import { Pool, poolControl, type PoolControl, type PoolOptions } from '../../pool/internal.js';
import { STALE_AFTER, type Connection } from '../hosts/connection.js';
import { isLoss, type Observation } from '../driver.js';
import type { Refusal } from '../decisions/host-state.js';
import type { Host } from '../hosts/host.js';
import type { EndpointConfig } from '../options.js';
import { recording } from './setup-recorder.js';

/** A bound on a question that a pooler may rightly hold up for a long time. */
const CONFIRM_TIMEOUT = 60_000;

/** The driver's kind of pool that stands in front of the hosts' pools. */
export interface Facade<C> {
  /** Runs on each new client before it is lent. What it throws goes to the caller. */
  prepare?(client: C): unknown;
  /** Runs on each client that comes back, after the rollback. */
  reset?(client: C): Promise<unknown> | undefined;
  /** Idle connections are not closed for their age while the pool has no more than this. */
  readonly keep?: number;
  /** Idle connections beyond this are closed within a second. */
  readonly maxIdle?: number;
  tell(event: 'create' | 'acquire' | 'release' | 'destroy', client: C, error?: unknown): void;
  /** Whether it is a single connection that a library holds, in use or not. */
  readonly held?: boolean;
  /** A caller has to wait for a release. */
  queued?(): void;
  /** Whether anybody wants to know that, since it takes time to work out. */
  hearsQueued?(): boolean;
  /** The error that a caller gets, given why it got no connection. */
  explain?(error: unknown): unknown;
}

/** What a host's pool needs from its group. */
export interface HostPoolListener<C extends EventEmitter> {
  readonly facade: Facade<C>;
  /** For writes: whether a connection on which the server says this has reached the primary. */
  readonly confirms: ((host: Host<C>, observation: Observation) => boolean) | undefined;
  /** A caller may be waiting for `step`, which readies a connection. */
  readying<V>(pool: HostPool<C>, step: Promise<V>): Promise<V>;
  /** A connection could not be made. */
  failed(): void;
}

/** One host's pool for one group. Its deadlines follow the host's own pace, so the pool's are off. */
export class HostPool<C extends EventEmitter> {
  readonly pool: Pool<Connection<C>>;
  readonly control: PoolControl<Connection<C>>;
  /** With those that are being set up. */
  readonly connections = new Set<Connection<C>>();
  /** When a connection last came back. */
  returnedAt = -Infinity;
  /** Whether a read has been waiting too long for it to get a connection ready. */
  stalled = false;
  /** Why its last login failed, if a library's own settings may be the cause, which is no news of the host. */
  refusal: Refusal | undefined;
  /** When it last had its turn among the hosts that a session may read from, in its group's count. */
  lastTurn = 0;
  readonly #options: Partial<PoolOptions<C>>;
  readonly #checkedAt = new WeakMap<object, number>();
  #failedAt = -Infinity;
  #trimTimer: NodeJS.Timeout | undefined;

  constructor(
    readonly host: Host<C>,
    name: string,
    private readonly config: EndpointConfig,
    private readonly listener: HostPoolListener<C>,
  ) {
    this.#options = config.pool as Partial<PoolOptions<C>>;
    const options: PoolOptions<Connection<C>> = {
      ...(config.pool as Partial<PoolOptions<Connection<C>>>),
      name,
      create: ({ signal }) => inBackground(() => listener.readying(this, this.#create(signal))),
      destroy: (connection) => this.#destroy(connection),
      check: (connection) => this.#check(connection),
      reset: (connection) => this.#reset(connection),
      ...{ creationTimeout: 0, checkTimeout: 0, checkAfterIdle: 0, events: [] },
    };
    this.pool = inBackground(() => new Pool<Connection<C>, []>(options));
    this.control = poolControl(this.pool);
    this.pool.on('create', ({ client, setupFailure }) => setupFailure ?? listener.facade.tell('create', client));
    this.pool.on('fail', () => {
      if (this.control.creationFailure === undefined) return;
      this.#failedAt = now();
      queueMicrotask(listener.failed);
    });
  }

  /** Why it has no connection and can make none. */
  get failure(): Error | undefined {
    return this.connections.size === 0 ? this.control.creationFailure : undefined;
  }

  /** Forgets a failure that is not the host's present state. With no callers, nothing else would. */
  retry(): void {
    if (this.host.refusal === undefined && now() - this.#failedAt > 1000) this.control.forgive();
  }

  /** Gets a connection ready if it has none, with no caller waiting for the login. */
  warm(): void {
    if (this.pool.size > 0 || this.control.creationFailure !== undefined) return;
    this.control.warm();
  }

  /** The loans run on, but for those that a library only holds. Resolves when the last is over. */
  close(): Promise<void> {
    clearTimeout(this.#trimTimer);
    const closed = this.control.close();
    for (const connection of [...this.connections]) connection.borrower?.recall();
    return closed;
  }

  async #create(signal: AbortSignal): Promise<Connection<C>> {
    const { host, config, listener } = this;
    const { connector } = host;
    const settings = { ...config.driver, Client: config.driverPool.Client };
    const refused = config === connector.config ? undefined : (refusal: Refusal): void => void (this.refusal = refusal);
    this.refusal = undefined;
    const connection = await connector
      .open({ settings, timeout: config.connectTimeout, own: false, refused }, signal)
      .catch((error) => {
        if (!signal.aborted && isLoss(host.driver.classify(error))) host.checker.prompt();
        throw error;
      });
    this.connections.add(connection);
    host.add(connection);
    const abort = (): void => connector.cut(connection, signal.reason);
    signal.addEventListener('abort', abort);
    try {
      // One name may lead to several servers, so each connection for writes is asked for its own role.
      if (listener.confirms !== undefined) await this.#confirm(connection, CONFIRM_TIMEOUT);
      // The answer may have lain unread while the process was suspended.
      if (now() - connection.openedAt >= STALE_AFTER + host.latency.patience) await this.#try(connection);
      await this.#prepare(connection);
    } catch (error) {
      this.#forget(connection);
      void connector.close(connection);
      throw error;
    } finally {
      signal.removeEventListener('abort', abort);
    }
    connection.onError = (error) => this.#heard(connection, error);
    connection.onDeath = (cause) => {
      connection.closedByUser = !connection.cut && host.driver.isEnding(connection.client);
      if (!connection.cut && !connection.closedByUser) host.doubt();
      this.control.retire(connection, connection.cut ? 'revoked' : 'died', cause);
    };
    this.#keep();
    return connection;
  }

  async #prepare(connection: Connection<C>): Promise<void> {
    try {
      await this.listener.facade.prepare?.(connection.client);
    } catch (error) {
      if (isLoss(this.host.driver.classify(error)) && connection.death !== undefined) throw error;
      connection.setupFailure = { error };
    }
    if (connection.death !== undefined) throw connection.death;
  }

  async #confirm(connection: Connection<C>, timeout: number): Promise<void> {
    const { host } = this;
    const asked = host.driver.observe(connection.client, 'role');
    const observation = await withDeadline(asked, { owner: host.name, phase: 'check', timeout });
    connection.server = observation.server;
    // A session that a borrower has made read-only would fail the next one's writes.
    const spoilt = connection.unconfirmed && observation.restricted === true;
    connection.unconfirmed = false;
    if (this.listener.confirms!(host, observation) && !spoilt) return;
    throw new PoolError('ERR_POOL_NOT_PRIMARY', 'a connection reached a server that is not the known primary');
  }

  #heard(connection: Connection<C>, error: unknown): void {
    const { host } = this;
    const fault = host.driver.classify(error);
    if (fault === 'readOnly' && this.listener.confirms !== undefined) connection.unconfirmed = true;
    else if (fault === 'abandoned') {
      // Its borrower may want to roll back, which must not wait for the query. The cancellation may come late.
      this.control.retireAfterLoan(connection, 'broken');
      connection.abandoned = true;
      if (connection.borrower !== undefined) void host.connector.cancel(connection);
      return;
    } else if (isLoss(fault) || fault === 'unfit') this.control.retireAfterLoan(connection, 'broken');
    else return;
    if (!connection.cut) host.checker.prompt();
  }

  #check(connection: Connection<C>): unknown {
    if (connection.setupFailure !== undefined) return false;
    if (!connection.stale && !connection.unconfirmed)
      return this.#options.check === undefined || this.#checkAsAsked(connection);
    const tried = inBackground(() => this.listener.readying(this, this.#try(connection)));
    return tried.then(() => this.#options.check === undefined || this.#checkAsAsked(connection));
  }

  async #try(connection: Connection<C>): Promise<void> {
    const { host } = this;
    // A connection that cannot be replaced is worth a longer wait.
    const timeout = host.patience * (host.refusal === undefined ? 1 : 5);
    const startedAt = now();
    try {
      if (connection.unconfirmed) await this.#confirm(connection, timeout);
      else await withDeadline(host.driver.ping(connection.client), { owner: host.name, phase: 'check', timeout });
    } catch (error) {
      if (!(error instanceof TimeoutError)) throw error;
      // Those that have been as quiet would each cost the caller the same wait.
      const quiet = ({ heardAt, lent }: Connection<C>): boolean =>
        !lent && heardAt < Math.max(host.doubtedAt, startedAt - STALE_AFTER / 2);
      const dead = [...this.connections].filter((each) => quiet(each) && !host.driver.isBusy(each.client));
      host.cut([connection, ...dead], error);
      throw error;
    }
  }

  #checkAsAsked(connection: Connection<C>): unknown {
    const time = now();
    const provenAt = Math.max(connection.heardAt, this.#checkedAt.get(connection) ?? -Infinity);
    if (time - provenAt < Number(this.#options.checkAfterIdle ?? 0)) return true;
    this.#checkedAt.set(connection, time);
    return this.#callHook(this.#options.check!, connection, 'check');
  }

  #reset(connection: Connection<C>): unknown {
    const { host, listener } = this;
    const { facade } = listener;
    const { reset } = this.#options;
    const { client } = connection;
    this.returnedAt = connection.heardAt;
    if (facade.maxIdle !== undefined) this.#trimLater(facade.maxIdle);
    const rollback = host.driver.reset(client);
    if (rollback === undefined && reset === undefined && facade.reset === undefined) return undefined;
    if (facade.reset !== undefined) connection.settings.clear();
    const cleared = Promise.resolve(rollback).then(() => facade.reset?.(client));
    const bounded = withDeadline(cleared, { owner: host.name, phase: 'reset', timeout: 2 * host.patience });
    if (reset === undefined) return bounded;
    const callReset = (): unknown => this.#callHook(reset, connection, 'reset');
    // What it undoes must not be replayed for the next borrower.
    return bounded.then(connection.settings.isPlain ? callReset : () => recording(connection, callReset));
  }

  #callHook(hook: Hook<C>, { client }: Connection<C>, phase: 'check' | 'reset'): unknown {
    const answer = callHook(hook, [client]);
    const timeout = Number(this.#options.checkTimeout ?? Math.max(1000, this.host.latency.patience));
    return isThenable(answer) ? withDeadline(answer, { owner: this.host.name, phase, timeout }) : answer;
  }

  async #destroy(connection: Connection<C>): Promise<void> {
    const { connector } = this.host;
    const { facade } = this.listener;
    connection.onDeath = undefined;
    this.returnedAt = Math.max(this.returnedAt, connection.heardAt);
    if (connection.lent && connection.death === undefined)
      connector.cut(connection, new RevokedError('The cluster has ended'));
    if (connection.lease !== undefined) {
      connection.lease = undefined;
      facade.tell('release', connection.client, connection.death);
    }
    this.#forget(connection);
    if (connection.setupFailure === undefined) facade.tell('destroy', connection.client);
    await inBackground(() => connector.close(connection, this.pool.opts.destructionTimeout));
  }

  #forget(connection: Connection<C>): void {
    this.connections.delete(connection);
    this.#keep();
    this.host.remove(connection);
  }

  /** The pool's `min` follows its size, which keeps connections without making any. */
  #keep(): void {
    const { keep = 0 } = this.listener.facade;
    const floor = Number(this.#options.min ?? 0);
    if (keep <= floor || this.pool.state !== 'open') return;
    const { max } = this.pool.opts;
    this.pool.resize({ min: Math.max(floor, Math.min(keep, max, this.connections.size)), max });
  }

  #trimLater(maxIdle: number): void {
    if (this.#trimTimer !== undefined || this.connections.size <= maxIdle) return;
    const trim = (): void => {
      this.#trimTimer = undefined;
      const idle = [...this.connections].filter(({ lent, client }) => !lent && !this.host.driver.isBusy(client));
      const surplus = idle.sort((a, b) => b.heardAt - a.heardAt).slice(Math.max(maxIdle, this.pool.opts.min));
      for (const connection of surplus) this.control.retire(connection, 'surplus');
    };
    this.#trimTimer = backgroundTimer(trim, 1000);
  }
}
