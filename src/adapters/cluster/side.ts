import type { EventEmitter } from 'node:events';
import { Balancer, routerOf } from '../../balancer/balancer.js';
import type { Router, Supervisor } from '../../balancer/router.js';
import { keepAlive } from '../../pool/clock.js';
import type { DrainOptions, PoolState } from '../../pool/closing.js';
import { ClosedError } from '../../pool/errors.js';
import { Loan, type Lease } from '../../pool/lease.js';
import type { PoolOptions } from '../../pool/options.js';
import { engineOf, type Pool } from '../../pool/pool.js';
import type { Connector } from './connector.js';
import type { Host } from './host.js';
import type { Plan } from './options.js';
import { Post } from './post.js';

/** A host's part in one side. */
export interface Duty {
  readonly priority: number;
  /** Whether a query that fails there may be sent again. */
  readonly repeatable: boolean;
}

/** The writing or the reading half of a cluster: a balancer whose members are the hosts that have that duty now. */
export class Side<C extends EventEmitter> {
  readonly balancer: Balancer<C>;
  /** Hears of each pool as it is made. */
  onPool: ((pool: Pool<C>) => void) | undefined;
  /** Runs on each new connection, after the cluster's own `prepare`. */
  onConnect: ((connection: C) => unknown) | undefined;
  readonly #router: Router<C>;
  readonly #duties = new Map<Host<C>, { post: Post<C>; duty: Duty }>();
  /** The posts on duty, and those that have left it and still have loans out. */
  readonly #posts = new Map<Pool<C>, Post<C>>();

  constructor(
    readonly name: string,
    private readonly plan: Plan,
    private readonly connector: Connector<C>,
    private readonly cluster: Supervisor & {
      prepare?: (connection: C, host: Host<C>) => Promise<void>;
      ended(): Promise<void>;
    },
  ) {
    const { checkInterval, acquisitionTimeout, maxWaiting, overflow, failback } = plan.policy;
    // The watch on each host does the checking. A member falls only by failing to connect, and rises by connecting.
    const isDown = (error: Error, source: string): boolean =>
      source === 'create' && ![...this.#posts.values()].some((post) => post.tolerated.has(error));
    this.balancer = new Balancer({
      name,
      checkInterval,
      acquisitionTimeout,
      maxWaiting,
      overflow,
      failback,
      isDown,
      rise: 1,
    });
    this.#router = routerOf(this.balancer);
    this.#router.supervisor = cluster;
  }

  get state(): PoolState {
    if (this.#router.closing.state === 'closed' && this.pools.every((pool) => pool.state === 'closed')) return 'closed';
    return this.#router.closing.state === 'open' ? 'open' : 'draining';
  }

  /** The pools on duty, and those that still have loans out. */
  get pools(): Array<Pool<C>> {
    return [...this.#posts.keys()];
  }

  /** The best host on duty. */
  get host(): Host<C> | undefined {
    return [...this.#duties].sort(([, a], [, b]) => a.duty.priority - b.duty.priority)[0]?.[0];
  }

  poolOf(host: Host<C>): Pool<C> | undefined {
    return this.#duties.get(host)?.post.pool;
  }

  /** Why a host on duty cannot be connected to, if it cannot. */
  failureOf(host: Host<C>): Error | undefined {
    const member = this.#router.roster.members.get(engineOf(this.poolOf(host)!));
    return member?.up === false ? member.health.lastError : undefined;
  }

  /** Makes the members match `duties`. */
  assign(duties: ReadonlyMap<Host<C>, Duty>): void {
    if (this.#router.closing.state !== 'open' && this.balancer.waiting === 0) return;
    for (const host of this.#duties.keys()) if (!duties.has(host)) this.relieve(host);
    // The best first, or waiters would go to whichever came first.
    for (const [host, duty] of [...duties].sort(([, a], [, b]) => a.priority - b.priority)) {
      const current = this.#duties.get(host);
      const post = current?.post ?? this.#createPost(host);
      this.#duties.set(host, { post, duty });
      if (current === undefined) this.#router.add(engineOf(post.pool), duty.priority);
      else this.balancer.setPriority(post.pool, duty.priority);
    }
    this.#router.reroute();
  }

  /** Takes a host off duty, until the next `assign` that lists it. */
  relieve(host: Host<C>): void {
    const post = this.#duties.get(host)?.post;
    if (post === undefined) return;
    this.#duties.delete(host);
    this.balancer.remove(post.pool);
    void post.leave().then(() => this.#posts.delete(post.pool));
  }

  /** Its post on duty, and those that it has left and that still have loans out. */
  postsOf(host: Host<C>): Array<Post<C>> {
    return [...this.#posts.values()].filter((post) => post.host === host);
  }

  /** Runs one query, and again elsewhere if its duty allows that and the connection or host failed. */
  async query<R>(send: (connection: C) => Promise<R>): Promise<R> {
    let last: unknown;
    for (let repeats = this.plan.hosts.length + this.plan.policy.fall; ; repeats--) {
      let loan: Lease<C> | undefined;
      let post: Post<C> | undefined;
      let repeatable = false;
      try {
        return await this.balancer.use((connection, lease) => {
          loan = lease;
          post = this.#posts.get(lease.pool)!;
          repeatable = this.#duties.get(post.host)?.duty.repeatable === true;
          if (repeatable) post.repeatable.add(lease);
          return send(connection);
        });
      } catch (error) {
        if (loan === undefined || post === undefined) throw error instanceof ClosedError ? (last ?? error) : error;
        const lost = Loan.isLost(loan as Loan<C>) || this.connector.driver.classify(error as Error) === 'lost';
        if (lost) post.dropIdle();
        if (!lost || !repeatable || repeats === 0) throw error;
        // A proxy may go on accepting connections for a host that has failed, so let the checks catch up.
        if (last !== undefined && post.host.up) await keepAlive(post.host.health.examine());
        last = error;
      } finally {
        post?.repeatable.delete(loan!);
      }
    }
  }

  /** Serves the callers that are queued, waits for the loans, and closes every connection. */
  async end(options?: DrainOptions): Promise<void> {
    const drain = (pool: Pool<C>): Promise<void> => pool.drain(options);
    await Promise.all([
      this.balancer.shutdown(options),
      ...this.pools.filter((pool) => pool.state !== 'open').map(drain),
    ]);
    // Hosts that left their duty meanwhile.
    await Promise.all(this.pools.map(drain));
    await this.cluster.ended();
  }

  #createPost(host: Host<C>): Post<C> {
    const options = { ...(this.plan.pool as Partial<PoolOptions<C>>), name: `${this.name}/${host.name}` };
    const post = new Post(host, options, this.connector, async (connection) => {
      await this.cluster.prepare?.(connection, host);
      await this.onConnect?.(connection);
    });
    this.#posts.set(post.pool, post);
    this.onPool?.(post.pool);
    return post;
  }
}
