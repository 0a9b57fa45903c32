import type { EventEmitter } from 'node:events';
import { Balancer, balancerControl, type BalancerControl } from '../../balancer/internal.js';
import { fairTimer, formatSpan, now } from '../../base/clock.js';
import type { DrainOptions, PoolState } from '../../base/closing.js';
import { inBackground } from '../../base/context.js';
import { askSafely } from '../../base/emitter.js';
import { ClosedError, TimeoutError } from '../../base/errors.js';
import type { Lease } from '../../pool/internal.js';
import type { Connection } from '../hosts/connection.js';
import type { Observation } from '../driver.js';
import { HostPool, type Facade, type HostPoolListener } from './host-pool.js';
import type { Host } from '../hosts/host.js';
import type { ClusterConfig, EndpointConfig } from '../options.js';
import type { Routes } from '../decisions/routes.js';

export type Side = 'writer' | 'reader';
export type ConnectionLease<C> = Lease<Connection<C>>;

/** The default deadline for a connection, in milliseconds since the last sign that one is coming. */
export const DEFAULT_TIMEOUT = 10_000;
/** How many milliseconds a read waits for a login on a quick link, before a host of a worse tier is tried. */
const STALL_AFTER = 400;

/** What a group needs from its cluster. */
export interface GroupListener<C extends EventEmitter> {
  readonly leaderless: boolean;
  /** When the last host to do so took its first login. */
  readonly firstLoginAt: number;
  /** When the first caller could have been served. */
  readonly readyAt: number;
  /** When a host that has yet to be heard from last moved toward that. */
  startProgressAt(waitingSince: number): number;
  confirms(host: Host<C>, observation: Observation): boolean;
  absence(group: PoolGroup<C>): Error;
  /** The error for its callers now, if waiting is pointless. */
  refusal(group: PoolGroup<C>): Error | undefined;
  /** A caller is about to wait. */
  demanded(group: PoolGroup<C>): void;
  /** A read is waiting for a host. */
  watch(): void;
  poolsChanged(): void;
}

/** The pools behind one endpoint, one for each host, under a balancer whose members are the hosts on its routes. */
export class PoolGroup<C extends EventEmitter> implements HostPoolListener<C> {
  readonly balancer: Balancer<Connection<C>>;
  readonly control: BalancerControl<Connection<C>>;
  readonly confirms: HostPoolListener<C>['confirms'];
  facade: Facade<C> = { tell: () => {} };
  routes: Routes<Host<C>> = new Map();
  /** With those that are closing. */
  readonly pools = new Set<HostPool<C>>();
  /** When its queue last ceased to be empty. */
  waitingSince = -Infinity;
  /** The callers that wait for one host in particular. */
  waitingForHost = 0;
  readonly #current = new Map<Host<C>, HostPool<C>>();
  readonly #members = new Map<HostPool<C>, number>();
  /** Aborts when the members change. */
  #change: AbortController | undefined;
  /** The hosts that callers have waited for in particular since then. */
  readonly #chosen = new Set<Host<C>>();
  #turns = 0;
  readonly #failback: boolean;
  /** The pools that were in use when callers were steered away from them, while their hosts have stayed up. */
  readonly #passedOver = new Set<HostPool<C>>();

  /** `turn` says which host of a tier goes first, so that many small groups do not all choose the same. */
  constructor(
    readonly name: string,
    readonly side: Side,
    readonly config: EndpointConfig,
    { maxWaiting, overflow, failback }: ClusterConfig['policy'],
    private readonly cluster: GroupListener<C>,
    private readonly turn: number,
  ) {
    this.confirms = side === 'writer' ? (host, observation) => cluster.confirms(host, observation) : undefined;
    this.#failback = failback;
    const acquisitionTimeout = this.timeout === Infinity ? 0 : this.timeout;
    // The routes alone say which pools are of use.
    const options = { name, acquisitionTimeout, maxWaiting, overflow, failback, isDown: () => false };
    this.balancer = inBackground(() => new Balancer(options));
    this.control = balancerControl(this.balancer);
    if (config.pool.leakTrace === true) this.control.traceCallers();
    this.control.govern({
      absence: () => cluster.absence(this),
      refusal: () => cluster.refusal(this),
      progressAt: () => this.progressAt,
    });
  }

  get timeout(): number {
    return this.config.acquisitionTimeout ?? DEFAULT_TIMEOUT;
  }

  /**
   * A deadline of the user's runs from when there was a host to serve. The driver's pool has none by default, so ours
   * runs from the last sign that a connection is coming: one was given back, or a live host is at work on one.
   */
  get progressAt(): number {
    const { readyAt } = this.cluster;
    if (this.config.acquisitionTimeout !== undefined)
      return readyAt === -Infinity ? this.cluster.firstLoginAt : readyAt;
    const signs = [...this.#members.keys()].map(({ host, connections, returnedAt, control }) => {
      if (host.checker.obstructs || [...connections].some(({ client }) => host.driver.isBusy(client))) return now();
      const heard = [...connections].map(({ heardAt }) => heardAt);
      return Math.max(returnedAt, ...heard, control.creationFailure ? -Infinity : host.connector.progressAt);
    });
    return Math.max(readyAt, this.cluster.startProgressAt(this.waitingSince), ...signs);
  }

  get state(): PoolState {
    if (this.control.state === 'open') return 'open';
    return this.control.state === 'closed' && this.pools.size === 0 ? 'closed' : 'draining';
  }

  /** How many more callers could be served without waiting for a release. */
  get room(): number {
    const best = this.control.serving;
    const serving = [...this.#members].filter(([, priority]) => priority === best).map(([{ pool }]) => pool);
    if (serving.length === 0) return Number(this.config.pool.max ?? 10);
    return serving.reduce((sum, pool) => sum + pool.opts.max - pool.borrowed, 0);
  }

  /** Its connections, with those that callers are about to have made, and the callers beyond them. */
  get counts(): { total: number; idle: number; waiting: number } {
    const stats = [...this.pools].map(({ pool }) => pool.stats());
    const sum = (key: 'size' | 'idle' | 'lent'): number => stats.reduce((total, each) => total + each[key], 0);
    const { waiting } = this.balancer;
    const covered = this.#members.size === 0 && this.cluster.leaderless ? 0 : Math.min(waiting, Math.max(0, this.room));
    return { total: Math.max(sum('size'), sum('lent') + covered), idle: sum('idle'), waiting: waiting - covered };
  }

  /** The hosts on its routes, less those that cannot get a connection ready while another can. */
  get hosts(): Array<Host<C>> {
    return [...this.#members.keys()].map(({ host }) => host);
  }

  /** Its open pool for a host. */
  poolOf(host: Host<C>): HostPool<C> | undefined {
    return this.#current.get(host);
  }

  /** Whether a caller would now be sent somewhere other than `host`. */
  avoids(host: object): boolean {
    return this.#members.size > 0 && ![...this.#members.keys()].some((pool) => pool.host === host);
  }

  /** Whether callers are being sent to `host`, and not only once better hosts have failed. */
  prefers(host: Host<C>): boolean {
    return this.#members.get(this.#current.get(host)!) === (this.control.serving ?? Infinity);
  }

  /** Whether a connection that is on `host` would do better to move. */
  hasBetterThan(host: Host<C>): boolean {
    return this.control.state === 'open' && this.routes.size > 0 && !this.prefers(host);
  }

  /** Whether the application's `isBroken` picks the error of a query. */
  isBroken(error: unknown): boolean {
    return askSafely('isBroken', () => this.config.pool.isBroken?.(error as Error), true);
  }

  assign(routes: Routes<Host<C>>): void {
    if (this.control.state !== 'open' && this.balancer.waiting === 0) return;
    for (const host of routes.keys()) this.#current.get(host)?.retry();
    this.routes = routes;
    const pools = [...routes.keys()].map((host) => this.#poolFor(host));
    const moving = pools.filter(({ stalled, failure }) => !stalled && failure === undefined);
    const wanted = moving.length > 0 ? moving : pools;
    const staying = new Set(wanted);
    const leaving = [...this.#members.keys()].filter((pool) => !staying.has(pool));
    const joining = wanted.filter((pool) => this.#members.get(pool) !== routes.get(pool.host));
    joining.push(...joining.splice(0, this.turn % Math.max(1, joining.length - 1)));
    // The best first, or waiters would go to whichever came first.
    for (const member of joining.sort((a, b) => routes.get(a.host)! - routes.get(b.host)!)) {
      const [priority, isMember] = [routes.get(member.host)!, this.#members.has(member)];
      this.#members.set(member, priority);
      if (isMember) this.balancer.setPriority(member.pool, priority);
      else if (member.pool.state === 'open') this.control.add(member.pool, priority);
    }
    if (!this.#failback) this.#undoSteering(leaving, joining);
    for (const member of leaving) this.#unlist(member);
    const forsaken = [...this.#chosen].some((host) => !routes.has(host) && (host.failures > 0 || !host.available));
    if (leaving.length + joining.length > 0 || forsaken) this.#announceChange();
    const refusal = this.balancer.waiting > 0 ? this.cluster.refusal(this) : undefined;
    if (refusal !== undefined) this.control.rejectWaiters(refusal);
  }

  /** Closes a host's pool. Its loans run on. */
  close(host: Host<C>): void {
    const member = this.#current.get(host);
    if (member === undefined) return;
    this.#current.delete(host);
    this.routes = new Map([...this.routes].filter(([each]) => each !== host));
    this.#unlist(member);
    this.#announceChange();
    void member.close().then(() => this.pools.delete(member));
    this.cluster.poolsChanged();
  }

  /** A connection from whichever host's turn it is. With `first`, the caller goes ahead of the queue. */
  lease(first = false): Promise<ConnectionLease<C>> {
    const { balancer, facade, config } = this;
    if (first && balancer.waiting > 0) return balancer.lease({ priority: -1 });
    if (this.control.state === 'open') {
      const ahead = config.queue !== undefined || facade.hearsQueued?.() ? balancer.waiting - this.room : -1;
      if (config.queue !== undefined && ahead >= config.queue.limit) return Promise.reject(config.queue.error());
      if (ahead >= 0) facade.queued?.();
    }
    if (balancer.waiting > 0) return balancer.lease();
    const lease = balancer.lease();
    this.waitingSince = now();
    this.cluster.demanded(this);
    return lease;
  }

  /** A connection from one of `hosts`, in turn. `undefined` if the routes change first, or `patience` runs out. */
  async leaseAmong(
    hosts: ReadonlyArray<Host<C>>,
    since: number,
    patience = Infinity,
  ): Promise<ConnectionLease<C> | undefined> {
    // The one whose turn is longest ago, since the choice differs from call to call.
    const pools = hosts.map((host) => this.#poolFor(host)).sort((a, b) => a.lastTurn - b.lastTurn);
    pools[0]!.lastTurn = ++this.#turns;
    const { host, pool, control } = pools.find((each) => each.pool.available > 0) ?? pools[0]!;
    if (pools[0]!.pool !== pool) pools[0]!.warm();
    const idle = control.tryLease();
    if (idle !== undefined) return idle;
    const change = (this.#change ??= new AbortController()).signal;
    this.#chosen.add(host);
    const left = Math.min(this.timeLeft(since), patience);
    try {
      return await pool.lease({ signal: change, timeout: left === Infinity ? 0 : Math.max(1, left) });
    } catch (error) {
      if (change.aborted || (error instanceof TimeoutError && this.timeLeft(since) > 0)) return undefined;
      throw error;
    }
  }

  /** The milliseconds that are left to a caller who has been waiting since a time, for a connection or else for a host. */
  timeLeft(since: number, forConnection = true): number {
    const { cluster } = this;
    return (
      Math.max(since, forConnection ? this.progressAt : Math.max(cluster.readyAt, cluster.startProgressAt(since))) +
      this.timeout -
      now()
    );
  }

  closedError(): ClosedError {
    return new ClosedError(`${this.name} has ended`);
  }

  timeoutError(obstacle: string): TimeoutError {
    return new TimeoutError(
      'acquire',
      `${this.name}: acquire timed out after ${formatSpan(this.timeout)}: ${obstacle}`,
    );
  }

  /** Serves the callers that are queued, waits for the loans, and closes every connection. */
  async end(options?: DrainOptions): Promise<void> {
    const shutdown = this.balancer.shutdown(options);
    for (const { connections } of this.pools) for (const { borrower } of [...connections]) borrower?.recall();
    // A pool that is off the routes may yet be needed for a queued caller, unless it is closing already.
    const others = [...this.pools].filter((each) => each.pool.state !== 'open' || this.balancer.waiting === 0);
    await Promise.all([shutdown, ...others.map(({ pool }) => pool.drain(options))]);
    await Promise.all([...this.pools].map(({ pool }) => pool.drain(options)));
    this.pools.clear();
  }

  async readying<V>(member: HostPool<C>, step: Promise<V>): Promise<V> {
    if (this.side === 'writer') return step;
    const { host } = member;
    const delay = { since: now() };
    const stall = (stalled: boolean): void => {
      if (member.stalled === stalled) return;
      member.stalled = stalled;
      this.assign(this.routes);
    };
    // On a slow network every login is slow, and the next host's would be too.
    const trips = [...this.routes.keys()].map(({ latency }) => latency.usual);
    const limit = STALL_AFTER + 10 * Math.min(host.latency.usual, ...trips);
    const stop = fairTimer(() => stall(member.returnedAt < delay.since + limit / 2), limit);
    host.delays.add(delay);
    this.cluster.watch();
    try {
      return await step;
    } finally {
      stop();
      host.delays.delete(delay);
      stall(false);
    }
  }

  readonly failed = (): void => this.assign(this.routes);

  #poolFor(host: Host<C>): HostPool<C> {
    let member = this.#current.get(host);
    if (member !== undefined) return member;
    if (this.control.state === 'closed') throw this.closedError();
    member = new HostPool(host, `${this.name}/${host.name}`, this.config, this);
    this.#current.set(host, member);
    this.pools.add(member);
    this.cluster.poolsChanged();
    return member;
  }

  /** `failback: false` is about a tier that went down. Callers do return to a host that only had a bad moment. */
  #undoSteering(leaving: ReadonlyArray<HostPool<C>>, joining: ReadonlyArray<HostPool<C>>): void {
    const passedOver = this.#passedOver;
    for (const each of leaving)
      if (this.prefers(each.host) && (each.stalled || each.host.trouble > 0)) passedOver.add(each);
    for (const each of passedOver) if (!each.host.up || each.pool.state !== 'open') passedOver.delete(each);
    const back = joining.filter((each) => passedOver.delete(each)).map((each) => this.#members.get(each)!);
    // A balancer leaves a tier that has lost its members.
    const worse = [...this.#members].filter(([, priority]) => priority > Math.min(...back));
    for (const [{ pool }] of worse) this.balancer.remove(pool);
    for (const [{ pool }, priority] of worse) this.control.add(pool, priority);
  }

  #unlist(member: HostPool<C>): void {
    if (this.#members.delete(member)) this.balancer.remove(member.pool);
  }

  #announceChange(): void {
    const change = this.#change;
    this.#change = undefined;
    this.#chosen.clear();
    change?.abort();
  }
}
