import type { EventEmitter } from 'node:events';
import { backgroundTimer, now } from '../base/clock.js';
import { inBackground } from '../base/context.js';
import { messageOf, TimeoutError, UnavailableError } from '../base/errors.js';
import { explainAbsence, findDenial, isContested, type HostReport } from './decisions/diagnosis.js';
import { Discovery } from './hosts/discovery.js';
import type { Driver, Observation } from './driver.js';
import { Election, isAlias, type Term } from './decisions/election.js';
import { Host, type HostListener } from './hosts/host.js';
import { nameOf, type ClusterConfig, type EndpointConfig, type HostAddress } from './options.js';
import { PoolGroup, type ConnectionLease, type GroupListener, type Side } from './lending/pool-group.js';
import { progressOf } from './decisions/position.js';
import { Replication } from './decisions/replication.js';
import { cutsOf, keepsPool, routeReads, type Routes } from './decisions/routes.js';
import { Sampler } from './decisions/sampler.js';
import { isStarting, mayElect, startProgressAt } from './decisions/start-up.js';
import { Notices } from './notices.js';
import { Watchdog } from './hosts/watchdog.js';

/** How many milliseconds the first election waits, after a primary has answered, for others to accept a socket. */
const START_GRACE = 250;
/** With more pools than this, a routine check waits for up to so many milliseconds for its review. */
const LARGE = 100;
const SHARED_REVIEW_DELAY = 100;

/** Hears what happens to a cluster's hosts. */
export interface TopologyListener<C extends EventEmitter> {
  announce(event: 'primary' | 'up' | 'down', host: Host<C>): void;
  /** The roles have been reviewed, and may have changed. */
  reviewed(): void;
  /** Whether anybody is waiting for a primary, other than in a pool's queue. */
  awaitsPrimary(): boolean;
}

/** Puts the decisions into effect: from what is known of the hosts to the routes and cuts of every group of pools. */
export class Topology<C extends EventEmitter> implements HostListener<C>, GroupListener<C> {
  hosts: Array<Host<C>> = [];
  readonly groups = new Set<PoolGroup<C>>();
  readonly election: Election<Host<C>>;
  readonly replication: Replication;
  readonly notices: Notices;
  readonly watchdog: Watchdog<C>;
  readonly sampler = new Sampler<Host<C>>();
  /** The replicas that are passed over for their latency. */
  avoided: ReadonlyMap<Host<C>, 'link' | 'queries'> = new Map();
  listener: TopologyListener<C> = { announce: () => {}, reviewed: () => {}, awaitsPrimary: () => false };
  /** Each hears when a group or a pool has come or gone. */
  readonly observers = new Set<() => void>();
  readyAt = -Infinity;
  state: 'awake' | 'asleep' | 'stopped' = 'asleep';
  readonly #discovery: Discovery | undefined;
  /** Hosts that are no longer listed. They are checked while they have connections, which might otherwise hang. */
  readonly #leaving = new Set<Host<C>>();
  #routes: Record<Side, Routes<Host<C>>> = { writer: new Map(), reader: new Map() };
  /** The term that has been put into effect. */
  #term: Term<Host<C>> | undefined;
  #markedAt = -Infinity;
  #wokeAt = -Infinity;
  /** Whether enough hosts have been heard for an election. */
  #electing = false;
  #grace: NodeJS.Timeout | 'over' | undefined;
  #news: Array<['primary' | 'up' | 'down', Host<C>]> = [];
  #sharedReview: NodeJS.Timeout | undefined;
  #reviewing = false;
  #dirty = false;
  #groupsMade = 0;

  constructor(
    readonly config: ClusterConfig,
    readonly driver: Driver<C>,
  ) {
    this.notices = new Notices(config.name);
    this.election = new Election(config.multiPrimary);
    this.replication = new Replication(config.maxLag);
    const burst = Math.min(2 * Math.max(10, Number(config.pool.max ?? 0)), 200);
    const replicas = (): Array<Host<C>> => this.hosts.filter((host) => host !== this.election.primary);
    this.watchdog = new Watchdog(replicas, burst, () => replicas().length > 1 && this.review());
    this.#discovery =
      config.discover &&
      new Discovery(config.name, config.discover, config.discoveryInterval, {
        searching: () => this.election.primary === undefined,
        found: (addresses) => this.#list(addresses),
        failed: () => this.review(),
      });
    this.#list(config.hosts);
  }

  /** Whether the search for a primary is over, for now, and has found none. */
  get leaderless(): boolean {
    if (this.election.primary !== undefined || this.hosts.length === 0) return false;
    return this.#electing || this.hosts.every((host) => host.current || host.down);
  }

  get wanted(): boolean {
    return (
      this.listener.awaitsPrimary() || [...this.groups].some((each) => each.balancer.waiting + each.waitingForHost > 0)
    );
  }

  get urgent(): boolean {
    const { primary } = this.election;
    if (primary !== undefined && primary.failures > 0) return this.wanted || primary.busy;
    if (primary === undefined && !this.leaderless) return false;
    if (primary === undefined && this.listener.awaitsPrimary()) return true;
    return [...this.groups].some((group) => group.balancer.waiting > 0 && group.routes.size === 0);
  }

  get firstLoginAt(): number {
    return Math.max(...this.hosts.map((host) => host.firstLoginAt ?? -Infinity));
  }

  startProgressAt(waitingSince: number): number {
    return startProgressAt(this.hosts, waitingSince);
  }

  addGroup(name: string, side: Side, config: EndpointConfig): PoolGroup<C> {
    const turn = Math.max(0, this.#groupsMade++ - 1);
    const group = new PoolGroup(`${this.config.name}/${name}`, side, config, this.config.policy, this, turn);
    this.groups.add(group);
    inBackground(() => group.assign(this.#routes[side]));
    return group;
  }

  removeGroup(group: PoolGroup<C>): void {
    this.groups.delete(group);
    this.poolsChanged();
  }

  poolsChanged(): void {
    for (const observer of this.observers) observer();
  }

  wake(): void {
    if (this.state !== 'asleep') return;
    this.state = 'awake';
    this.#wokeAt = now();
    this.readyAt = -Infinity;
    for (const host of this.hosts) host.checker.start();
    this.#discovery?.start();
  }

  /** Closes every connection and stops the checks, until `wake`. Who was the primary is remembered, and not relied on. */
  sleep(): void {
    this.notices.asleep();
    void this.#halt('asleep');
    this.election.primary = undefined;
    this.#electing = false;
    this.#routes = { writer: new Map(), reader: new Map() };
    for (const host of this.hosts) {
      host.forget();
      for (const group of this.groups) group.close(host);
    }
  }

  stop(): Promise<void> {
    return this.#halt('stopped');
  }

  /** The milliseconds by which a replica is behind, if `maxLag` is set and there is any telling. */
  lagOf(host: Host<C>): number | undefined {
    if (this.config.maxLag === 0 || this.election.roleOf(host) !== 'replica') return undefined;
    return host.observation!.writable ? 0 : this.replication.lagOf(host);
  }

  // What hosts ask

  changed(
    host: Host<C>,
    { observed, routine, turned, loginsWork }: Parameters<HostListener<C>['changed']>[1] = {},
  ): void {
    if (this.#leaving.has(host) && host.open === 0 && this.#leaving.delete(host)) void host.stop();
    if (this.state !== 'awake' || !this.hosts.includes(host)) return;
    if (turned) this.#news.push([host.down ? 'down' : 'up', host]);
    if (loginsWork) for (const group of this.groups) group.poolOf(host)?.control.forgive();
    if (observed !== undefined) this.election.witness(host, observed, 'check');
    if (observed?.standby === false) {
      // After the sockets that a blocked event loop has kept waiting.
      const end = (): void => {
        if (this.state === 'awake') this.#grace = 'over';
        this.review();
      };
      this.#grace ??= backgroundTimer(() => backgroundTimer(end, 1), START_GRACE);
    }
    if (routine) this.#reviewSoon();
    else this.review();
  }

  renewAfter(host: Host<C>): number {
    if (!this.leaderless) return Infinity;
    const likely = host === (this.election.term?.host ?? host);
    return likely && this.urgent ? Math.min(this.config.policy.checkInterval, 500) : 5000;
  }

  isAwaited(host: Host<C>): boolean {
    const waits = (group: PoolGroup<C>): boolean => group.balancer.waiting + group.waitingForHost > 0;
    return [...this.groups].some((group) => waits(group) && group.prefers(host));
  }

  async borrow(host: Host<C>): Promise<ConnectionLease<C> | undefined> {
    const members = [...this.groups].flatMap((group) => group.poolOf(host) ?? []);
    const open = members.filter(({ connections }) => connections.size > 0);
    const member = open.find(({ pool }) => pool.available > 0) ?? open[0];
    const timeout = this.config.policy.checkTimeout / 2 || 500;
    return member?.pool.lease({ priority: -1, timeout }).catch(() => undefined);
  }

  // What groups ask

  confirms(host: Host<C>, observation: Observation): boolean {
    const { election } = this;
    election.witness(host, observation, 'login');
    if (election.isOutdated(host.observation!)) {
      host.checker.reconnect();
      this.review();
    } else if (election.confirms(observation)) return true;
    host.checker.prompt();
    return false;
  }

  absence(group: PoolGroup<C>): Error {
    const failure = this.hosts.length === 0 ? this.#discovery?.failure?.error : undefined;
    if (failure === undefined) return explainAbsence(group.side, this.#report(group));
    return Object.assign(new UnavailableError(`There are no hosts: ${messageOf(failure)}`, [failure]), {
      cause: failure,
    });
  }

  /** Only a failure since `waitingSince` counts, so that a caller is never turned away on old news. */
  refusal(
    group: PoolGroup<C>,
    waitingSince = group.balancer.waiting > 0 ? group.waitingSince : Infinity,
  ): Error | undefined {
    if (this.hosts.length === 0) {
      const { error, at = -1 } = this.#discovery?.failure ?? {};
      // A late answer still counts.
      const final = !(error instanceof TimeoutError) || this.config.policy.whenDown === 'fail';
      return final && at >= waitingSince ? this.absence(group) : undefined;
    }
    const hosts = this.#report(group);
    const denial = findDenial(hosts, waitingSince);
    if (denial !== undefined) return denial;
    if (!this.leaderless && !this.#electing) return undefined;
    const stuck = hosts.every(({ routed, error }) => !routed || error !== undefined);
    const contested = group.side === 'writer' && isContested(hosts);
    return stuck && (this.config.policy.whenDown === 'fail' || contested) ? this.absence(group) : undefined;
  }

  demanded(group: PoolGroup<C>): void {
    this.wake();
    if (group.routes.size > 0) return;
    this.#discovery?.prompt();
    for (const host of this.hosts) host.checker.hurry();
  }

  watch(): void {
    if (this.config.repeatReads) this.watchdog.watch();
  }

  /** Works out the roles and routes. What that sets off may ask for another review, which follows this one. */
  review(): void {
    this.#dirty = true;
    if (this.#reviewing) return;
    this.#reviewing = true;
    try {
      while (this.#dirty && this.state === 'awake') {
        this.#dirty = false;
        this.#elect();
        this.#route();
        for (const [event, host] of this.#news.splice(0)) {
          this.notices.event(event, host);
          this.listener.announce(event, host);
        }
        this.listener.reviewed();
      }
    } finally {
      this.#reviewing = false;
    }
  }

  /** A review visits every host for every group, so in a large cluster the routine checks share one. */
  #reviewSoon(): void {
    if (this.hosts.length * this.groups.size <= LARGE) return this.review();
    const review = (): void => {
      this.#sharedReview = undefined;
      this.review();
    };
    this.#sharedReview ??= backgroundTimer(review, SHARED_REVIEW_DELAY);
  }

  async #halt(state: 'asleep' | 'stopped'): Promise<void> {
    const hosts = [...this.hosts, ...this.#leaving];
    this.state = state;
    this.#leaving.clear();
    this.#discovery?.stop();
    if (this.#grace !== 'over') clearTimeout(this.#grace);
    clearTimeout(this.#sharedReview);
    this.#grace = this.#sharedReview = undefined;
    this.listener.reviewed();
    await Promise.all(hosts.map((host) => host.stop()));
  }

  #elect(): void {
    const { election, hosts } = this;
    const start = { wokeAt: this.#wokeAt, graceOver: this.#grace === 'over', multiPrimary: this.config.multiPrimary };
    this.#electing ||= mayElect(hosts, start, now());
    if (!this.#electing) return;
    const had = election.primary;
    election.decide(hosts);
    const { primary, term } = election;
    if (this.#term !== undefined && (this.#term !== term || election.isOutdated(this.#term.observation))) {
      // A primary that is only listed under a new address has no successor, and its old one drains.
      const moved = term !== this.#term && !hosts.includes(this.#term.host);
      if (!moved || !isAlias(this.#term.observation, term!.observation)) this.#depose(this.#term.host);
      this.#term = undefined;
    }
    if (primary === undefined) {
      // Its successor may be there already.
      if (had !== undefined)
        for (const each of [...hosts.map(({ checker }) => checker), this.#discovery]) each?.prompt();
      return;
    }
    if (this.#term !== term) {
      this.#term = term;
      this.#markedAt = -Infinity;
      this.replication.reset();
      this.#news.push(['primary', primary]);
    }
    if (primary.observedAt > this.#markedAt) this.replication.mark(primary, hosts);
    this.#markedAt = primary.observedAt;
    if (this.readyAt === -Infinity) this.readyAt = now();
  }

  #depose(host: Host<C>): void {
    const former = { role: this.election.roleOf(host), failing: host.failure !== undefined };
    const cuts = cutsOf(former, this.config.multiPrimary);
    const groups = [...this.groups].filter(({ side }) => side === 'writer' || cuts === 'all');
    const pools = groups.flatMap((group) => [...group.pools].filter((pool) => pool.host === host));
    const connections = cuts === 'none' ? [] : pools.flatMap((pool) => [...pool.connections]);
    for (const group of groups) group.close(host);
    host.cut(connections, new Error('it is no longer the primary'));
  }

  /** Whether it refuses logins and has no connection for reads, so that any other host is a better choice. */
  #isShutToReads(host: Host<C>): boolean {
    if (host.refusal === undefined) return false;
    return ![...this.groups].some((group) => group.side === 'reader' && group.poolOf(host)?.connections.size);
  }

  #route(): void {
    const { election, config, replication } = this;
    const { primary } = election;
    const standings = this.hosts.map((host) => {
      const { address, latency } = host;
      const trouble = this.#isShutToReads(host) ? 3 : host.trouble;
      const [role, lag, progress] = [election.roleOf(host), this.lagOf(host), progressOf(replication.positionOf(host))];
      return { host, role, priority: address.priority, trouble, lag, progress, latency };
    });
    // Lag is measured against the primary, so it is waited for.
    const absent = !this.hosts.some((host) => isStarting(host, this.#wokeAt, now()));
    const known = config.maxLag === 0 || primary !== undefined || absent;
    const { routes, avoided } = routeReads(known ? standings : [], config, now());
    this.#routes = { writer: new Map(primary === undefined ? [] : [[primary, 1]]), reader: routes };

    for (const { host, role, lag } of standings) {
      if (this.avoided.has(host) !== avoided.has(host)) this.notices.avoidance(host, avoided.get(host));
      if (role === 'contested' && election.isForeign(host)) this.notices.foreignHost(host);
      else if (role === 'replica' && config.maxLag > 0 && lag === undefined && known) this.notices.unknownLag(host);
    }
    this.avoided = avoided;
    const sampled = [...avoided.keys()].filter((host) => avoided.get(host) === 'queries');
    this.sampler.update(sampled, this.watchdog.reads, now());
    for (const group of [...this.groups]) {
      for (const { host, role } of standings)
        if (!keepsPool(group.side, role, config.readFromPrimary)) group.close(host);
      group.assign(this.#routes[group.side]);
    }
  }

  #list(addresses: readonly HostAddress[]): void {
    const known = new Map([...this.hosts, ...this.#leaving].map((host) => [host.name, host]));
    const before = this.hosts;
    this.hosts = addresses.map((address) => {
      const host = known.get(nameOf(address)) ?? new Host(address, this.driver, this.config, this);
      host.address = address;
      this.#leaving.delete(host);
      return host;
    });
    for (const host of this.hosts) if (!known.has(host.name) && this.state === 'awake') host.checker.start();
    for (const host of before.filter((each) => !this.hosts.includes(each))) {
      this.#leaving.add(host);
      for (const group of this.groups) group.close(host);
      this.changed(host);
    }
    this.review();
  }

  #report(group: PoolGroup<C>): HostReport[] {
    return this.hosts.map((host) => {
      const { name } = host;
      const refusal = group.poolOf(host)?.refusal ?? host.refusal;
      const [routed, lag = 0] = [group.routes.has(host), this.lagOf(host)];
      const error = routed ? group.poolOf(host)?.failure : host.available ? undefined : host.failure;
      const [role, foreign] = [this.election.roleOf(host), this.election.isForeign(host)];
      const starting = isStarting(host, this.#wokeAt, now());
      return {
        name,
        role,
        routed,
        error,
        refusal,
        starting,
        foreign,
        behind: lag > this.config.maxLag ? lag : undefined,
      };
    });
  }
}
