import { inspect } from 'node:util';
import { perform, performPlain, type Callback } from '../base/callbacks.js';
import { keepAlive, now } from '../base/clock.js';
import type { DrainOptions, PoolState } from '../base/closing.js';
import { Engine } from './engine.js';
import type { LeakError } from '../base/errors.js';
import { badInput, type Numeric } from '../base/input.js';
import type { DestroyReason, ResourceState } from './inventory.js';
import { Lender, TERMS, type AcquireOptions } from './lender.js';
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

const engines = new WeakMap<object, unknown>();

/** @internal The inside of `pool`, for the rest of the library; `undefined` if it is no pool. */
export function engineOf<T>(pool: Pool<T>): Engine<T>;
/** @internal */
export function engineOf(pool: unknown): Engine<unknown> | undefined;
export function engineOf(pool: unknown): unknown {
  return engines.get(pool as object);
}

/** Lends out resources of type `T`, which it creates from the arguments `A`, checks, and destroys. */
export class Pool<T, A extends readonly unknown[] = readonly unknown[]> extends Lender<
  T,
  PoolEvents<T>,
  AcquireOptions
> {
  readonly #engine: Engine<T>;

  /** Makes a pool and starts creating its `min` resources. `args` go to `create`. */
  constructor(options: PoolOptions<T>);
  constructor(name: string, options: PoolOptions<T>);
  constructor(options: PoolOptions<T, A>, ...args: A);
  constructor(name: string, options: PoolOptions<T, A>, ...args: A);
  constructor(...given: unknown[]) {
    const named = typeof given[0] === 'string' || (given[0] === undefined && given.length > 1);
    const name = named ? (given.shift() as string | undefined) : undefined;
    const engine = new Engine(new Settings<T>(name, given.shift(), given));
    super(engine, TERMS);
    this.#engine = engine;
    engine.pool = this;
    engines.set(this, engine);
    engine.dispatch();
  }

  // Not by a `newListener` listener, which `removeAllListeners` would take away.
  static {
    for (const method of ['on', 'addListener', 'prependListener'] as const) {
      const inherited = this.prototype[method];
      const value = function (this: Pool<unknown>, event: unknown, listener: unknown): unknown {
        this.#engine.reporter.reconsider(event);
        return Reflect.apply(inherited, this, [event, listener]);
      };
      Object.defineProperty(this.prototype, method, { value, writable: true, configurable: true });
    }
  }

  /** The name in debug lines, errors and metrics. */
  get name(): string {
    return this.#engine.opts.name;
  }

  /** The options with their defaults filled in, and the `args`. */
  get opts(): ResolvedPoolOptions<T, A> {
    return this.#engine.opts as ResolvedPoolOptions<T, A>;
  }

  /** The resources, with those being created and without those being destroyed. */
  get size(): number {
    return this.#engine.inventory.size;
  }

  /** The idle resources. */
  get available(): number {
    return this.#engine.inventory.idle.size;
  }

  /** The resources on loan. */
  get borrowed(): number {
    return this.#engine.inventory.lent;
  }

  /** The callers in this pool's queue. A balancer's callers wait in the balancer's. */
  get waiting(): number {
    return this.#engine.queue.size;
  }

  /** `open` until `drain`, then `draining`, then `closed`. */
  get state(): PoolState {
    return this.#engine.state;
  }

  /** An idle resource now, or `undefined`. It never jumps the queue, and never skips a check that is due. */
  tryAcquire(): T | undefined {
    return this.#engine.tryTake()?.resource;
  }

  /** Gives a resource back. `false`, and no effect, if it is not on loan from this pool. */
  release(resource: T): boolean {
    const engine = this.#engine;
    const slot = engine.inventory.slots.get(resource);
    return slot !== undefined && engine.release(slot);
  }

  /** Retires a resource, whatever its state. Resolves when its `destroy` hook is over, however that went. */
  destroy(resource: T, callback?: Callback): Promise<void> {
    return performPlain(async () => {
      if (resource === undefined) throw badInput('destroy needs a resource. To close the pool, call drain()');
      const slot = this.#engine.inventory.slots.get(resource);
      if (slot !== undefined) await keepAlive(this.#engine.retire(slot, 'requested'));
    }, callback);
  }

  /** Resolves once `min` resources exist. Rejects after `acquisitionTimeout`, with the creation error as `cause`. */
  ready(callback?: Callback): Promise<void> {
    return performPlain(() => this.#engine.readiness.wait(), callback);
  }

  /** Destroys the idle resources now and the lent ones on release, and refills. Resolves when the idle are gone. */
  clear(callback?: Callback): Promise<void> {
    return performPlain(() => keepAlive(this.#engine.turnover.clear()), callback);
  }

  /** Changes the bounds at once, and interrupts no loan. A bound that is left out yields to the other. */
  resize(bounds: { min?: Numeric; max?: Numeric }): void {
    this.#engine.resize(bounds);
  }

  /** Refuses new callers, serves the queued, waits for the loans, and destroys everything. May be called again. */
  drain(callback?: Callback): Promise<void>;
  drain(options: DrainOptions | undefined, callback?: Callback): Promise<void>;
  drain(options?: unknown, callback?: unknown): Promise<void> {
    return perform((given) => this.#engine.closing.request('drain', given), options, callback);
  }

  /** Drains, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.drain();
  }

  /** A count for every state, and running totals. */
  stats(): PoolStats {
    const { inventory, queue, reporter } = this.#engine;
    const { size, creating, idle, checking, lent, resetting, destroying } = inventory;
    const states = { creating, idle: idle.size, checking, lent, resetting, destroying };
    return { size, ...states, waiting: queue.size, ...reporter.totals };
  }

  /** Whether the pool holds `resource` and is not destroying it. */
  has(resource: T): boolean {
    return (this.#engine.inventory.slots.get(resource)?.state ?? 'destroying') !== 'destroying';
  }

  /** The state, age, idle time and uses of a resource, or `undefined` if it is not from here or is gone. */
  inspect(resource: T): ResourceInfo | undefined {
    const slot = this.#engine.inventory.slots.get(resource);
    if (slot === undefined) return undefined;
    const { state, uses } = slot;
    return { state, age: now() - slot.createdAt, idleTime: state === 'lent' ? 0 : now() - slot.since.end, uses };
  }

  /** Every resource that the pool `has`, idle or not. */
  *resources(): IterableIterator<T> {
    for (const resource of [...this.#engine.inventory.slots.keys()]) if (this.has(resource)) yield resource;
  }

  /** @internal A summary for `console.log`: options, arguments and resources may hold secrets. */
  [inspect.custom](): string {
    const { name, state, size, available, borrowed, waiting } = this;
    return `Pool ${inspect({ name, state, size, available, borrowed, waiting }, { breakLength: Infinity })}`;
  }
}
