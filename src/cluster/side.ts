import type { EventEmitter } from 'node:events';
import { Balancer, routerOf } from '../balancer/balancer.js';
import type { Router, RoutingPolicy } from '../balancer/router.js';
import { keepAlive } from '../base/clock.js';
import type { DrainOptions, PoolState } from '../base/closing.js';
import { ClosedError } from '../base/errors.js';
import type { PoolOptions } from '../pool/options.js';
import { backendOf, Loan, TaskRunner, type Lease, type Pool } from '../pool/internal.js';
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

/** The driver's kind of pool that stands in front of a side, and what it hears of its connections. */
export interface Facade<C> {
  /** Runs on each new connection, after the cluster's own `prepare`. */
  prepare?(connection: C): unknown;
  tell(event: 'create' | 'acquire' | 'release' | 'destroy', connection: C): void;
}

/** The writing or the reading half of a cluster: a balancer whose members are the hosts that have that duty now. */
export class Side<C extends EventEmitter> {
  readonly balancer: Balancer<C>;
  facade!: Facade<C>;
  readonly #router: Router<C>;
  readonly #duties = new Map<Host<C>, { post: Post<C>; duty: Duty }>();
  /** The posts on duty, and those that have left it and still have loans out. */
  readonly #posts = new Map<Pool<C>, Post<C>>();

  constructor(
    readonly name: string,
    private readonly plan: Plan,
    private readonly connector: Connector<C>,
    private readonly cluster: RoutingPolicy & {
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
    this.#router = routerOf<C>(this.balancer)!;
    this.#router.routingPolicy = cluster;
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
    const member = this.#router.table.members.get(backendOf<C>(this.poolOf(host))!);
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
      if (current === undefined) this.#router.add(backendOf<C>(post.pool)!, duty.priority);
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

  /** Borrows a connection, for the caller's own use. */
  async lease(): Promise<Lease<C>> {
    const lease = await this.balancer.lease();
    this.#lent(lease.resource);
    return lease;
  }

  /**
   * Runs one query, and again elsewhere if its duty allows that and the connection or host failed. It takes
   * callbacks and drives `Run` itself, since each further promise costs a few percent of a quick query.
   */
  query<R>(
    send: (connection: C) => Promise<R>,
    resolve: (result: R) => void,
    reject: (error: unknown) => void,
    earlier: unknown[] = [],
  ): void {
    let loan: Loan<C> | undefined;
    let post: Post<C>;
    const task = (connection: C, lease: Lease<C>): Promise<R> => {
      loan = lease as unknown as Loan<C>;
      post = this.#posts.get(lease.pool)!;
      if (this.#duties.get(post.host)?.duty.repeatable) post.repeatable.set(connection, lease);
      this.#lent(connection);
      return send(connection);
    };
    const failed = (error: unknown): void => {
      if (loan === undefined) return reject(error instanceof ClosedError ? (earlier.at(-1) ?? error) : error);
      if (!Loan.isLost(loan) && this.connector.driver.classify(error as Error) !== 'lost') return reject(error);
      post.dropIdle();
      const { hosts, policy } = this.plan;
      if (post.repeatable.get(loan.resource) !== (loan as unknown) || earlier.length >= hosts.length + policy.fall)
        return reject(error);
      // A proxy may go on accepting connections for a host that has failed, so let the checks catch up.
      const checked = earlier.length > 0 && post.host.up ? keepAlive(post.host.health.examine()) : Promise.resolve();
      void checked.then(() => this.query(send, resolve, reject, [...earlier, error]));
    };
    new TaskRunner(this.#router, task, undefined, resolve, failed).start();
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
    await keepAlive(this.cluster.ended());
  }

  /** A socket holds the process only while it is lent. Not by the pool's events, which would slow every query. */
  #lent(connection: C): void {
    this.connector.socketOf(connection).ref();
    this.facade.tell('acquire', connection);
  }

  #createPost(host: Host<C>): Post<C> {
    const options = { ...(this.plan.pool as Partial<PoolOptions<C>>), name: `${this.name}/${host.name}` };
    const post = new Post(host, options, this.connector, {
      prepare: async (connection) => {
        await this.cluster.prepare?.(connection, host);
        await this.facade.prepare?.(connection);
      },
      returned: (connection) => {
        this.connector.socketOf(connection).unref();
        this.facade.tell('release', connection);
      },
    });
    post.pool.on('create', (connection) => this.facade.tell('create', connection));
    post.pool.on('destroy', (connection) => this.facade.tell('destroy', connection));
    this.#posts.set(post.pool, post);
    return post;
  }
}
