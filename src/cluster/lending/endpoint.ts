import type { EventEmitter } from 'node:events';
import { fairTimer, keepAlive, now } from '../../base/clock.js';
import type { DrainOptions, PoolState } from '../../base/closing.js';
import { duration, flag, readOptions } from '../../base/input.js';
import type { CatchUp } from '../sessions/catch-up.js';
import type { Driver } from '../driver.js';
import type { Host } from '../hosts/host.js';
import type { ConnectionLease, PoolGroup } from './pool-group.js';
import type { Scope, Sessions } from '../sessions/sessions.js';
import type { SessionSettings } from './session-settings.js';
import type { Topology } from '../topology.js';
import { startWaitSpan } from './wait-span.js';

/** How many milliseconds a borrower waits for another host's connection, before it looks at its own host again. */
const DETOUR_PATIENCE = 250;

/** How many milliseconds a read waits for a host that it has not tried, before any will do. */
const ELSEWHERE_PATIENCE = 2000;

/** What one driver's pool stands on: it lends connections for writes or for reads, from whichever host is right. */
export class Endpoint<C extends EventEmitter> {
  readonly driver: Driver<C>;
  /** Whether a library made it. One call of an ORM may run several reads on a loan, so each counts as its first. */
  ofLibrary = false;
  /** The calls that may need a further connection before they are over. */
  #unfinished = 0;
  #ending = false;
  #onFinished: Array<() => void> = [];

  constructor(
    readonly group: PoolGroup<C>,
    readonly topology: Topology<C>,
    readonly sessions: Sessions,
    readonly catchUp: CatchUp<C>,
    private readonly ended: () => Promise<void>,
  ) {
    this.driver = topology.driver;
  }

  get state(): PoolState {
    return this.#ending && this.group.state === 'open' ? 'draining' : this.group.state;
  }

  /** The error for a new call, once the endpoint is ending. */
  get refusal(): unknown {
    return this.#ending ? this.#explain(this.group.closedError()) : undefined;
  }

  /** Whether a statement on `host` is a read that could be sent elsewhere too. */
  isReplica(host: object): boolean {
    return this.group.side === 'reader' && host !== this.topology.election.primary;
  }

  /** A connection now, if there is one and that keeps nobody waiting. `scope` is that of the caller. */
  take(scope: Scope | undefined): ConnectionLease<C> | undefined {
    if (this.#isBound(scope)) return undefined;
    const lease = (this.group.side === 'reader' ? this.#takeSample() : undefined) ?? this.group.control.tryLease();
    if (lease === undefined) return undefined;
    if (this.driver.traced) startWaitSpan(this.group.name)?.(lease.resource.host.address);
    return this.#lend(lease);
  }

  /** With `first`, the caller goes ahead of the queue. The hosts in `tried` serve only if no other can. */
  async wait(scope: Scope | undefined, first = false, tried?: ReadonlySet<object>): Promise<ConnectionLease<C>> {
    const endSpan = this.driver.traced ? startWaitSpan(this.group.name) : undefined;
    try {
      const other = tried && (await this.#leaseElsewhere(scope, tried));
      const lease = this.#accept(
        other ?? (await (this.#isBound(scope) ? this.#waitToSee(scope!) : this.group.lease(first))),
      );
      endSpan?.(lease.resource.host.address);
      return lease;
    } catch (error) {
      endSpan?.(undefined, error);
      throw this.#explain(error);
    }
  }

  /** A connection whose session has been made like `model`. */
  async waitLike(
    scope: Scope | undefined,
    model: SessionSettings,
    tried?: ReadonlySet<object>,
  ): Promise<ConnectionLease<C>> {
    // It ends, since a new connection has no settings.
    for (;;) {
      const lease = (tried ? undefined : this.take(scope)) ?? (await this.wait(scope, false, tried));
      if (await this.#makeLike(lease, model)) return lease;
    }
  }

  /**
   * A second connection, like `model`, for a borrower whose own is on `home` and whose read has a write to see.
   * `undefined` once `home` will do. It keeps looking at that, since borrowers may be waiting for each other's hosts.
   */
  async waitForDetour(scope: Scope, home: Host<C>, model: SessionSettings): Promise<ConnectionLease<C> | undefined> {
    const { group, catchUp } = this;
    for (const since = now(); ;) {
      const hosts = await catchUp.findHosts(group, scope, since);
      if (hosts.includes(home) || catchUp.satisfies(home, scope)) return undefined;
      const lease = await group.leaseAmong(hosts, since, DETOUR_PATIENCE);
      if (lease !== undefined && (await this.#makeLike(this.#accept(lease), model))) return lease;
    }
  }

  /** Ends a loan, unless it is over already. `error` is for the facade's listeners. */
  giveBack(lease: ConnectionLease<C>, destroy = false, error?: unknown): void {
    const connection = lease.resource;
    const { driver } = this;
    const { client } = connection;
    if (connection.lease !== lease) return;
    connection.lease = connection.borrower = undefined;
    this.group.facade.tell('release', client, error);
    const busy = driver.isBusy(client);
    if (destroy || connection.abandoned || driver.isEnding(client)) {
      connection.abandoned = busy;
      connection.lent = false;
      void lease.destroy();
    } else if (!busy) release(lease);
    // Queries that were left running are part of the loan, so that no deadline cuts them and they hold the process.
    else driver.whenIdle(client, () => release(lease));
  }

  /** Has `end` wait for a call, since it may need a further connection. */
  async delayEndFor<V>(call: Promise<V>): Promise<V> {
    this.#unfinished++;
    try {
      return await call;
    } finally {
      if (--this.#unfinished === 0) for (const resume of this.#onFinished.splice(0)) resume();
    }
  }

  /** Serves the callers that are queued, waits for the loans, and closes every connection. */
  async end(options?: DrainOptions): Promise<void> {
    const { timeout = 0, force = false } = readOptions<{ timeout: number; force: boolean }>('end', options, {
      timeout: duration,
      force: flag,
    });
    this.#ending = true;
    const stop = timeout > 0 ? fairTimer(() => void this.end({ force: true }), timeout) : undefined;
    if (force) for (const resume of this.#onFinished.splice(0)) resume();
    else if (this.#unfinished > 0) await new Promise<void>((resolve) => this.#onFinished.push(resolve));
    await this.group.end({ force });
    stop?.();
    await keepAlive(this.ended());
  }

  /** Whether the caller's read has a write to see. */
  #isBound(scope: Scope | undefined): boolean {
    return scope !== undefined && this.group.side === 'reader' && this.sessions.needsOf(scope)?.length !== 0;
  }

  /** Lends what a pool has delivered, unless the application's own set-up of it failed. */
  #accept(lease: ConnectionLease<C>): ConnectionLease<C> {
    const { setupFailure } = lease.resource;
    if (setupFailure === undefined) return this.#lend(lease);
    void lease.destroy();
    throw setupFailure.error;
  }

  /** Replays settings. A connection that cannot be made like `model` is destroyed. */
  async #makeLike(lease: ConnectionLease<C>, model: SessionSettings): Promise<boolean> {
    const { client, settings } = lease.resource;
    const steps = settings.stepsTo(model);
    try {
      for (const step of steps ?? []) {
        settings.record(step);
        await this.driver.replay(client, step.text, step.values);
      }
    } catch (error) {
      this.giveBack(lease, true);
      throw error;
    }
    if (steps === undefined) this.giveBack(lease, true);
    return steps !== undefined;
  }

  #waitToSee(scope: Scope): Promise<ConnectionLease<C>> {
    const { group } = this;
    const since = now();
    const wait = async (): Promise<ConnectionLease<C>> => {
      let lease;
      while (lease === undefined)
        lease = await group.leaseAmong(await this.catchUp.findHosts(group, scope, since), since);
      return lease;
    };
    group.waitingForHost++;
    this.topology.demanded(group);
    return this.delayEndFor(wait().finally(() => group.waitingForHost--));
  }

  /** From the best tier that has a host which is not in `tried` and will do for `scope`. */
  async #leaseElsewhere(scope: Scope | undefined, tried: ReadonlySet<object>): Promise<ConnectionLease<C> | undefined> {
    const { group, catchUp } = this;
    const fit = [...group.routes].filter(([host]) => !tried.has(host) && (!scope || catchUp.satisfies(host, scope)));
    const best = Math.min(...fit.map(([, priority]) => priority));
    const hosts = fit.flatMap(([host, priority]) => (priority === best ? host : []));
    return hosts.length > 0 ? group.leaseAmong(hosts, now(), ELSEWHERE_PATIENCE).catch(() => undefined) : undefined;
  }

  #takeSample(): ConnectionLease<C> | undefined {
    const host: Host<C> | undefined = this.topology.sampler.take();
    const member = host && this.group.poolOf(host);
    member?.warm();
    return member?.control.tryLease();
  }

  /** A socket holds the process only while it is lent. Not by the pool's events, which would slow every query. */
  #lend(lease: ConnectionLease<C>): ConnectionLease<C> {
    const connection = lease.resource;
    connection.lease = lease;
    connection.lent = true;
    connection.hold(true);
    this.group.facade.tell('acquire', connection.client);
    return lease;
  }

  #explain(error: unknown): unknown {
    return this.group.facade.explain?.(error) ?? error;
  }
}

function release<C>(lease: ConnectionLease<C>): void {
  lease.resource.lent = false;
  lease.resource.hold(false);
  lease.release();
}
