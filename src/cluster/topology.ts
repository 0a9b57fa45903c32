import type { EventEmitter } from 'node:events';
import createDebug from 'debug';
import { backgroundTimer, fairTimer, formatSpan, now } from '../base/clock.js';
import { messageOf, PoolError, TimeoutError } from '../base/errors.js';
import type { Pool } from '../pool/pool.js';
import { Connector } from './connector.js';
import { Diagnosis } from './diagnosis.js';
import type { Driver, Observation } from './driver.js';
import { Election, isSameReign } from './election.js';
import { Host, type Overseer } from './host.js';
import { LagMeter } from './lag.js';
import type { Plan } from './options.js';
import type { Loans, Post } from './post.js';
import { Side, type Duty } from './side.js';

const debug = createDebug('spillway:cluster');

/** How many milliseconds the first election waits, after a writable host has answered, for others to accept a socket. */
const START_GRACE = 250;

/** Hears what happens to a cluster's hosts. */
export interface Audience<C extends EventEmitter> {
  announce(event: 'primary' | 'up' | 'down', host: Host<C>, cause?: Error): void;
  /** The roles have been reviewed, and may have changed. */
  reviewed(): void;
}

/** The inside of a cluster: it turns what the hosts say about themselves into the duties of the two sides. */
export class Topology<C extends EventEmitter> implements Overseer<C> {
  readonly hosts: Array<Host<C>>;
  readonly election: Election<Host<C>>;
  readonly diagnosis: Diagnosis<C>;
  readonly writer: Side<C>;
  readonly reader: Side<C>;
  audience: Audience<C> | undefined;
  /** Whether enough hosts have answered for the first election. */
  started = false;
  readonly #lag: LagMeter;
  /** The last primary that was announced, and what it said then. */
  #reign: { host: Host<C>; observation: Observation } | undefined;
  /** The hosts that are down and do not answer, each with what calls off the revocation of its loans. */
  readonly #revocations = new Map<Host<C>, (() => void) | undefined>();
  #grace: NodeJS.Timeout | undefined;
  #graceOver = false;
  #stopped = false;

  constructor(
    readonly plan: Plan,
    readonly driver: Driver<C>,
  ) {
    const connector = new Connector(driver);
    this.hosts = plan.hosts.map((address) => new Host(address, plan, connector, this));
    this.election = new Election(this.hosts);
    this.diagnosis = new Diagnosis(this);
    this.#lag = new LagMeter(plan.maxLag);
    const side = (name: 'writer' | 'reader'): Side<C> =>
      new Side(`${plan.name}/${name}`, plan, connector, {
        absence: () => this.diagnosis.absence(this[name]),
        refusal: () => this.diagnosis.refusal(this[name]),
        prepare: name === 'writer' ? (connection, host) => this.#confirmPrimary(connection, host) : undefined,
        ended: () => this.#stopIfUnused(),
      });
    this.writer = side('writer');
    this.reader = side('reader');
    for (const host of this.hosts) host.health.start();
  }

  get leaderless(): boolean {
    return this.started && this.election.primary === undefined;
  }

  /** The milliseconds by which a replica is behind, if `maxLag` is set. */
  lagOf(host: Host<C>): number | undefined {
    if (this.plan.maxLag === 0 || this.election.roleOf(host) !== 'replica') return undefined;
    const lag = this.#lag.lag(host.observation!, host.observedAt);
    // With no primary to follow, a replica that cannot tell is as good as any.
    return lag === Infinity && this.leaderless ? undefined : lag;
  }

  observed(host: Host<C>, observation: Observation): void {
    this.election.witness(observation);
    if (host === this.#reign?.host && observation.writable) this.#lag.mark(observation.position, now());
    if (!observation.writable || this.started) return;
    this.#grace ??= backgroundTimer(() => {
      this.#graceOver = true;
      // After the sockets that a blocked event loop has kept waiting.
      setImmediate(() => this.review()).unref();
    }, START_GRACE);
  }

  failed(host: Host<C>, error: Error): void {
    // A server that only turns the watch away still runs the queries that it has.
    if (this.driver.classify(error) === 'denied') return;
    if (error instanceof TimeoutError) for (const post of this.#postsOf(host)) post.suspect();
    if (host.health.up || this.#revocations.has(host)) return;
    const { revokeAfter } = this.plan.policy;
    const reason = new Error(`it has been down for ${formatSpan(revokeAfter)}: ${messageOf(error)}`, { cause: error });
    this.#revocations.set(
      host,
      revokeAfter > 0 ? fairTimer(() => this.#revoke(host, reason, 'all'), revokeAfter) : undefined,
    );
    this.#revoke(host, error, 'repeatable');
  }

  fell(host: Host<C>, cause: Error): void {
    debug('%s: %s is down: %s', this.plan.name, host.name, messageOf(cause));
    this.review();
    this.failed(host, cause);
    this.audience?.announce('down', host, cause);
  }

  rose(host: Host<C>): void {
    debug('%s: %s is up', this.plan.name, host.name);
    this.#revocations.get(host)?.();
    this.#revocations.delete(host);
    this.review(() => this.audience?.announce('up', host));
  }

  stranded(host: Host<C>, openedBefore: number): void {
    this.#revoke(host, new Error('it is back, but its earlier connections are still silent'), { openedBefore });
  }

  poolOf(host: Host<C>): Pool<C> | undefined {
    return [this.reader.poolOf(host), this.writer.poolOf(host)].find((pool) => pool !== undefined && pool.size > 0);
  }

  /** Works out the roles, and gives each side its hosts. `announce` goes ahead of the news of a primary. */
  review(announce?: () => void): void {
    if (this.#stopped) return;
    const { election, hosts, plan } = this;
    // An old primary looks like any other until the new one has been heard, so every host in sight is waited for.
    this.started ||= hosts.every((host) => host.known || (this.#graceOver && !host.reached));
    const had = election.primary;
    if (this.started) election.decide();
    const { primary } = election;
    const crowned = this.#followPrimary();
    // Its successor may be there already.
    if (had !== undefined && primary === undefined) for (const host of hosts) host.prompt();

    const readers = new Map<Host<C>, Duty>();
    for (const host of hosts) {
      if (election.roleOf(host) !== 'replica' || (this.lagOf(host) ?? 0) > plan.maxLag) continue;
      readers.set(host, { priority: host.address.priority, repeatable: true });
    }
    const last = Math.max(...plan.hosts.map((host) => host.priority)) + 1;
    if (primary !== undefined && plan.readFromPrimary) readers.set(primary, { priority: last, repeatable: false });
    this.writer.assign(new Map(primary === undefined ? [] : [[primary, { priority: 1, repeatable: false }]]));
    this.reader.assign(readers);

    announce?.();
    if (crowned) this.audience?.announce('primary', primary!);
    this.audience?.reviewed();
  }

  /** Cuts off a primary that has been succeeded. Tells whether there is a new one. */
  #followPrimary(): boolean {
    const { primary } = this.election;
    const old = this.#reign;
    const crowned =
      primary !== undefined && (primary !== old?.host || !isSameReign(primary.observation!, old.observation));
    if (old !== undefined && (crowned || this.election.isOutdated(old.observation))) {
      const cause = new Error('it is no longer the primary');
      this.writer.relieve(old.host);
      for (const post of this.writer.postsOf(old.host)) post.revoke(cause, 'all');
      // Reads may finish on a host that has stepped down, but not on one that is silent or has diverged.
      if (old.host.failure !== undefined || this.election.roleOf(old.host) !== 'replica') {
        this.reader.relieve(old.host);
        this.#revoke(old.host, cause, 'all');
      }
      this.#reign = undefined;
    }
    if (!crowned) return false;
    debug('%s: %s is the primary', this.plan.name, primary.name);
    this.#reign = { host: primary, observation: primary.observation! };
    this.#lag.reset();
    this.#lag.mark(primary.observation!.position, now());
    return true;
  }

  /** One name may lead to several servers, so each connection for writes is asked for its own role. */
  async #confirmPrimary(connection: C, host: Host<C>): Promise<void> {
    const observation = await this.driver.observe(connection, false);
    this.election.witness(observation);
    if (this.election.isOutdated(host.observation!)) this.review();
    else if (this.election.accepts(observation)) return;
    host.prompt();
    throw new PoolError('ERR_POOL_NOT_PRIMARY', 'a new connection reached a server that is not the known primary');
  }

  #postsOf(host: Host<C>): Array<Post<C>> {
    return [...this.writer.postsOf(host), ...this.reader.postsOf(host)];
  }

  #revoke(host: Host<C>, cause: Error, which: Loans): void {
    for (const post of this.#postsOf(host)) post.revoke(cause, which);
  }

  async #stopIfUnused(): Promise<void> {
    if (this.writer.state !== 'closed' || this.reader.state !== 'closed') return;
    this.#stopped = true;
    clearTimeout(this.#grace);
    for (const cancel of this.#revocations.values()) cancel?.();
    this.audience?.reviewed();
    await Promise.all(this.hosts.map((host) => host.stop()));
  }
}
