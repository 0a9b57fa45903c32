import { inspect } from 'node:util';
import { perform, performPlain, type Callback } from '../base/callbacks.js';
import { keepAlive, now } from '../base/clock.js';
import type { DrainOptions, PoolState } from '../base/closing.js';
import type { LeakError } from '../base/errors.js';
import { badInput, type Numeric } from '../base/input.js';
import { PoolCore } from './core.js';
import type { ResourceState } from './inventory.js';
import { Lender, type AcquireOptions } from './lease.js';
import type { DestroyReason } from './loan.js';
import { Settings, type PoolOptions, type ResolvedPoolOptions } from './options.js';

/** The events of a `Pool` and their arguments. `error` is never emitted. */
export interface PoolEvents<T> {
  create: [resource: T];
  /** A resource's destruction has begun. */
  destroy: [resource: T, reason: DestroyReason];
  acquire: [resource: T];
  release: [resource: T];
  /** A hook failed or timed out, or a resource emitted `error`. */
  fail: [error: Error];
  /** With no listener, a leak is a process warning. */
  leak: [error: LeakError, resource: T];
  /** `max` resources are on loan. */
  saturated: [];
  /** After `saturated`: fewer are on loan, and nobody waits. */
  unsaturated: [];
  /** The last loan has ended, and nobody waits. */
  idle: [];
  close: [];
}

/** The resources in each state, the callers in the queue, and totals since the pool was made. */
export interface PoolStats {
  /** The resources in every state but `destroying`. */
  size: number;
  creating: number;
  idle: number;
  checking: number;
  lent: number;
  resetting: number;
  destroying: number;
  waiting: number;
  created: number;
  destroyed: number;
  acquired: number;
  /** Acquires that reached their deadline. */
  timeouts: number;
  /** `fail` events. */
  failures: number;
  leaks: number;
}

/** What a pool knows about one resource. */
export interface ResourceInfo {
  state: ResourceState;
  /** Milliseconds since it was created. */
  age: number;
  /** Milliseconds since it was last released; 0 while it is lent. */
  idleTime: number;
  /** How often it has been lent. */
  uses: number;
}

const cores = new WeakMap<object, unknown>();

/** @internal The inside of `pool`; `undefined` if it is no pool. */
export function coreOf<T>(pool: unknown): PoolCore<T, Pool<T>> | undefined {
  return cores.get(pool as object) as PoolCore<T, Pool<T>> | undefined;
}

/** Lends out resources of type `T`, which it creates from the arguments `A`, checks, and destroys. */
export class Pool<T, A extends readonly unknown[] = readonly unknown[]> extends Lender<
  T,
  PoolEvents<T>,
  AcquireOptions
> {
  readonly #core: PoolCore<T, Pool<T>>;

  /** Makes a pool and starts creating its `min` resources. `args` go to `create`. */
  constructor(options: PoolOptions<T>);
  constructor(name: string, options: PoolOptions<T>);
  constructor(options: PoolOptions<T, A>, ...args: A);
  constructor(name: string, options: PoolOptions<T, A>, ...args: A);
  constructor(...given: unknown[]) {
    const named = typeof given[0] === 'string' || (given[0] === undefined && given.length > 1);
    const name = named ? (given.shift() as string | undefined) : undefined;
    const core = new PoolCore<T, Pool<T>>(new Settings<T>(name, given.shift(), given));
    super(core);
    this.#core = core;
    core.pool = core.reporter.emitter = this;
    cores.set(this, core);
    core.dispatch();
  }

  // Not by a `newListener` listener, which `removeAllListeners` would take away.
  static {
    for (const method of ['on', 'addListener', 'prependListener'] as const) {
      const inherited = this.prototype[method];
      const value = function (this: Pool<unknown>, event: unknown, listener: unknown): unknown {
        this.#core.reporter.reconsider(event);
        return Reflect.apply(inherited, this, [event, listener]);
      };
      Object.defineProperty(this.prototype, method, { value, writable: true, configurable: true });
    }
  }

  /** The name in debug lines, errors and metrics. */
  get name(): string {
    return this.#core.settings.current.name;
  }

  /** The options with their defaults filled in, and the `args`. */
  get opts(): ResolvedPoolOptions<T, A> {
    return this.#core.settings.current as ResolvedPoolOptions<T, A>;
  }

  /** The resources, with those being created and without those being destroyed. */
  get size(): number {
    return this.#core.inventory.size;
  }

  /** The idle resources. */
  get available(): number {
    return this.#core.inventory.idle.size;
  }

  /** The resources on loan. */
  get borrowed(): number {
    return this.#core.inventory.lent;
  }

  /** The callers in this pool's queue. A balancer's callers wait in the balancer's. */
  get waiting(): number {
    return this.#core.queue.size;
  }

  /** `open` until `drain`, then `draining`, then `closed`. */
  get state(): PoolState {
    return this.#core.closing.state;
  }

  /** An idle resource now, or `undefined`. It never jumps the queue, and never skips a check that is due. */
  tryAcquire(): T | undefined {
    return this.#core.tryTake()?.resource;
  }

  /** Gives a resource back. `false`, and no effect, if it is not on loan from this pool. */
  release(resource: T): boolean {
    const core = this.#core;
    const slot = core.inventory.slots.get(resource);
    return slot !== undefined && core.release(slot);
  }

  /** Retires a resource, whatever its state. Resolves when its `destroy` hook is over, however that went. */
  destroy(resource: T, callback?: Callback): Promise<void> {
    return performPlain(async () => {
      if (resource === undefined) throw badInput('destroy needs a resource. To close the pool, call drain()');
      const slot = this.#core.inventory.slots.get(resource);
      if (slot !== undefined) await keepAlive(this.#core.retire(slot, 'requested'));
    }, callback);
  }

  /** Resolves once `min` resources exist. Rejects after `acquisitionTimeout`, with the creation error as `cause`. */
  ready(callback?: Callback): Promise<void> {
    return performPlain(() => this.#core.readiness.wait(), callback);
  }

  /** Destroys the idle resources now and the lent ones on release, and refills. Resolves when the idle are gone. */
  clear(callback?: Callback): Promise<void> {
    return performPlain(() => keepAlive(this.#core.clear()), callback);
  }

  /** Changes the bounds at once, and interrupts no loan. A bound that is left out yields to the other. */
  resize(bounds: { min?: Numeric; max?: Numeric }): void {
    this.#core.settings.resize(bounds);
    this.#core.dispatch();
  }

  /** Refuses new callers, serves the queued, waits for the loans, and destroys everything. May be called again. */
  drain(callback?: Callback): Promise<void>;
  drain(options: DrainOptions | undefined, callback?: Callback): Promise<void>;
  drain(options?: unknown, callback?: unknown): Promise<void> {
    return perform((given) => this.#core.closing.request('drain', given), options, callback);
  }

  /** Drains, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.drain();
  }

  /** A count for every state, and running totals. */
  stats(): PoolStats {
    const { inventory, queue, reporter } = this.#core;
    const { size, creating, idle, checking, lent, resetting, destroying } = inventory;
    const states = { creating, idle: idle.size, checking, lent, resetting, destroying };
    return { size, ...states, waiting: queue.size, ...reporter.totals };
  }

  /** Whether the pool holds `resource` and is not destroying it. */
  has(resource: T): boolean {
    return (this.#core.inventory.slots.get(resource)?.state ?? 'destroying') !== 'destroying';
  }

  /** The state, age, idle time and uses of a resource, or `undefined` if it is not from here or is gone. */
  inspect(resource: T): ResourceInfo | undefined {
    const slot = this.#core.inventory.slots.get(resource);
    if (slot === undefined) return undefined;
    const { state, uses } = slot;
    return { state, age: now() - slot.createdAt, idleTime: state === 'lent' ? 0 : now() - slot.since.end, uses };
  }

  /** Every resource that the pool `has`, idle or not. */
  *resources(): IterableIterator<T> {
    for (const resource of [...this.#core.inventory.slots.keys()]) if (this.has(resource)) yield resource;
  }

  /** @internal A summary for `console.log`: options, arguments and resources may hold secrets. */
  [inspect.custom](): string {
    const { name, state, size, available, borrowed, waiting } = this;
    return `Pool ${inspect({ name, state, size, available, borrowed, waiting }, { breakLength: Infinity })}`;
  }
}
