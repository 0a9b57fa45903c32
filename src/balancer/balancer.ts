import { inspect } from 'node:util';
import { perform, performPlain, type Callback } from '../base/callbacks.js';
import { keepAlive } from '../base/clock.js';
import type { DrainOptions } from '../base/closing.js';
import { toError, UnavailableError } from '../base/errors.js';
import { badInput, finite, invalid, type Numeric } from '../base/input.js';
import { backendOf, Lender, type AcquireOptions, type Pool, type PoolStats } from '../pool/internal.js';
import type { Member } from './member.js';
import { readPolicy, type BalancerOptions } from './options.js';
import { useWithRetry } from './retry.js';
import { Router } from './router.js';

/** The events of a `Balancer` and their arguments. `error` is never emitted. */
export interface BalancerEvents<T, A extends readonly unknown[] = readonly unknown[]> {
  down: [pool: Pool<T, A>, cause: Error];
  up: [pool: Pool<T, A>];
  /** Acquires have moved to a worse tier. */
  failover: [from: number, to: number];
  /** Acquires have moved to a better tier. */
  failback: [from: number, to: number];
  /** A creation or a check failed, or a task failed with an error that `isDown` picks. */
  fail: [error: Error, pool: Pool<T, A>];
}

/** The options of a balancer's `use`. */
export interface UseOptions extends AcquireOptions {
  /**
   * Declares the task safe to repeat, up to this many times, when its resource or member fails. It is then
   * abandoned the moment its member goes down. Default: 0.
   */
  retry?: Numeric;
}

/** How one pool of a balancer is. */
export interface MemberStatus {
  name: string;
  priority: number;
  up: boolean;
  /** When it went up or down, or was added. */
  since: Date;
  /** The last error that counted against it. It stays after a recovery. */
  lastError: Error | undefined;
  stats: PoolStats;
}

const routers = new WeakMap<object, unknown>();

/** @internal The inside of `balancer`; `undefined` if it is no balancer. */
export function routerOf<T>(balancer: unknown): Router<T> | undefined {
  return routers.get(balancer as object) as Router<T> | undefined;
}

/** Routes each acquire to the best priority tier that has a pool up, and takes turns within that tier. */
export class Balancer<T = unknown, A extends readonly unknown[] = readonly unknown[]> extends Lender<
  T,
  BalancerEvents<T, A>,
  UseOptions
> {
  /** The same class as the export of that name. */
  static readonly UnavailableError = UnavailableError;
  readonly #router: Router<T>;

  constructor(options?: BalancerOptions<T, A>) {
    const router = new Router<T>(readPolicy(options));
    super(router, useWithRetry);
    this.#router = router;
    router.reporter.emitter = this;
    routers.set(this, router);
  }

  /** The name in debug lines, errors and metrics. */
  get name(): string {
    return this.#router.policy.name;
  }

  /** The callers in the queue. */
  get waiting(): number {
    return this.#router.queue.size;
  }

  /** Adds a pool, which starts as up. The lowest `priority` is the best; any finite number will do. Default: 1. */
  add(pool: Pool<T, A>, priority: Numeric = 1): this {
    const router = this.#router;
    const backend = backendOf<T>(pool);
    if (backend === undefined) throw invalid('The first argument of add', pool, 'a Pool made with new Pool(…)');
    const rank = finite(priority, `The priority of ${backend.label}`);
    if (router.closing.state !== 'open') throw router.closedError();
    if (backend.closing.state !== 'open')
      throw badInput(`${backend.label} is ${backend.closing.state}. Add an open pool`);
    if (router.table.members.has(backend)) {
      throw badInput(`${backend.label} is in this balancer already. To move it, use setPriority(pool, priority)`);
    }
    router.add(backend, rank);
    return this;
  }

  /** Stops routing to a pool, which stays open; its loans can still be released here. `false` if it is no member. */
  remove(pool: Pool<T, A>): boolean {
    const member = this.#router.table.members.get(backendOf<T>(pool)!);
    if (member !== undefined) this.#router.remove(member);
    return member !== undefined;
  }

  /** Moves a member to another tier. */
  setPriority(pool: Pool<T, A>, priority: Numeric): this {
    const member = this.#member('setPriority', pool);
    const rank = finite(priority, `The priority of ${member.backend.label}`);
    if (rank === member.tier.priority) return this;
    this.#router.table.move(member, rank);
    this.#router.reroute();
    return this;
  }

  /** Takes a member down now. It comes back up when it passes its probes; to keep it out, `remove` it. */
  markDown(pool: Pool<T, A>, cause: unknown = new Error('marked down')): this {
    this.#member('markDown', pool).health.markDown(toError(cause));
    return this;
  }

  /** How each member is, in the order in which they were added. */
  status(): MemberStatus[] {
    return [...this.#router.table.members.values()].map(({ backend: { pool }, tier, health }) => ({
      name: pool.name,
      priority: tier.priority,
      up: health.up,
      since: new Date(health.since),
      lastError: health.lastError,
      stats: pool.stats(),
    }));
  }

  /** Gives a resource back to its pool, even one that is down or removed. `false` if it is not on loan. */
  release(resource: T): boolean {
    const slot = this.#router.table.find(resource);
    return slot !== undefined && slot.owner.release(slot);
  }

  /** Retires a resource, whatever its state. Resolves when its `destroy` hook is over, however that went. */
  destroy(resource: T, callback?: Callback): Promise<void> {
    return performPlain(async () => {
      if (resource === undefined) throw badInput('destroy needs a resource. To close the balancer, call shutdown()');
      const slot = this.#router.table.find(resource);
      if (slot !== undefined) await keepAlive(slot.owner.retire(slot, 'requested'));
    }, callback);
  }

  /** Every resource of every member. */
  *resources(): IterableIterator<T> {
    for (const { pool } of [...this.#router.table.members.keys()]) yield* pool.resources();
  }

  /** Refuses new callers, serves the queued, and drains every member. May be called again. */
  shutdown(callback?: Callback): Promise<void>;
  shutdown(options: DrainOptions | undefined, callback?: Callback): Promise<void>;
  shutdown(options?: unknown, callback?: unknown): Promise<void> {
    return perform((given) => this.#router.closing.request('shutdown', given), options, callback);
  }

  /** Shuts down, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.shutdown();
  }

  /** @internal A summary for `console.log`: options, arguments and resources may hold secrets. */
  [inspect.custom](): string {
    const members = this.status().map(({ name, priority, up }) => `${name} (${priority}, ${up ? 'up' : 'down'})`);
    const summary = { name: this.name, state: this.#router.closing.state, waiting: this.waiting, members };
    return `Balancer ${inspect(summary, { breakLength: Infinity })}`;
  }

  #member(method: string, pool: Pool<T, A>): Member<T> {
    const backend = backendOf<T>(pool);
    if (backend === undefined) throw invalid(`The first argument of ${method}`, pool, 'a Pool');
    const member = this.#router.table.members.get(backend);
    if (member === undefined) throw badInput(`${backend.label} is not in this balancer. Add it before ${method}`);
    return member;
  }
}
