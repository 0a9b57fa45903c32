import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { perform, performPlain, type Callback } from '../base/callbacks.js';
import { Closing, type DrainOptions } from '../base/closing.js';
import { emitSafely } from '../base/emitter.js';
import type { Engine } from '../pool/engine.js';
import { ClosedError, type LeakError } from '../base/errors.js';
import { bound, callable, numberThat, readOptions, type Numeric } from '../base/input.js';
import type { DestroyReason } from '../pool/inventory.js';
import type { Lease } from '../pool/lease.js';
import { performBorrow, performUse, TERMS, type AcquireOptions } from '../pool/lender.js';
import {
  POOL_ALIASES,
  POOL_READERS,
  Settings,
  type CallsBack,
  type PoolOptions,
  type UntypedCallback,
} from '../pool/options.js';
import { engineOf, Pool } from '../pool/pool.js';
import type { Task } from '../pool/run.js';
import type { Source } from '../pool/source.js';
import { Budget } from './budget.js';
import { snapshot, structuralHash } from './keys.js';

/** The options of a `KeyedPool`. Those that it shares with `Pool` apply to each key. */
export interface KeyedPoolOptions<K, T> extends Omit<PoolOptions<T, [K]>, 'create' | 'min' | 'minIdle' | 'max'> {
  /** Makes a resource for a key. */
  create: ((key: K, callback: UntypedCallback) => T | PromiseLike<T> | void) | CallsBack<T, [K]>;
  /** The most resources of all keys together. Default: 10, or `maxPerKey` if that is higher. */
  max?: Numeric;
  /** The most resources of one key. Default: `max`. */
  maxPerKey?: Numeric;
  /** Keys with the same hash are the same key. Default: plain data by structure, and anything else by identity. */
  hash?: (key: K) => string | number;
}

/** The events of a `KeyedPool`: those of `Pool` that concern a resource, with its key last. */
export interface KeyedPoolEvents<K, T> {
  create: [resource: T, key: K];
  destroy: [resource: T, reason: DestroyReason, key: K];
  fail: [error: Error, key: K];
  leak: [error: LeakError, resource: T, key: K];
}

const none = numberThat('0, since a key with nothing to do is forgotten', (n) => n === 0);
const READERS = { ...POOL_READERS, min: none, minIdle: none, maxPerKey: bound(1), hash: callable<() => unknown> };

let unnamed = 0;

/** A pool for each key, under one bound. A key with no resources and no waiters is forgotten. */
export class KeyedPool<K, T> extends EventEmitter<KeyedPoolEvents<K, T>> {
  readonly #options: PoolOptions<T, [K]>;
  readonly #hash: (key: K) => unknown;
  readonly #budget: Budget<T>;
  readonly #engines = new Map<unknown, Engine<T>>();
  readonly #homes = new Map<T, Pool<T>>();
  readonly #closing = new Closing({ advance: () => this.#drainAll(false), force: () => this.#drainAll(true) });

  constructor(options: KeyedPoolOptions<K, T>) {
    super();
    const { maxPerKey, hash, ...given } = readOptions('KeyedPool', options, READERS, POOL_ALIASES) as Partial<
      KeyedPoolOptions<K, T>
    >;
    const max = Number(given.max ?? Math.max(10, Number(maxPerKey ?? 0)));
    const name = given.name ?? `keyed-${++unnamed}`;
    this.#options = { ...given, name, min: 0, max: Math.min(max, Number(maxPerKey ?? max)) } as PoolOptions<T, [K]>;
    // Pools are made as keys come, which would be too late to hear of a missing `create`.
    new Settings(name, this.#options, []);
    this.#hash = hash ?? structuralHash;
    this.#budget = new Budget(max);
  }

  /** The resources of all keys, with those being created and without those being destroyed. */
  get size(): number {
    return [...this.#engines.values()].reduce((sum, { inventory }) => sum + inventory.size, 0);
  }

  /** Borrows a resource of `key`, which must be given to `release` or `destroy` afterwards. */
  acquire(key: K, callback?: Callback<T>): Promise<T>;
  acquire(key: K, options: AcquireOptions | undefined, callback?: Callback<T>): Promise<T>;
  acquire(key: K, options?: unknown, callback?: unknown): Promise<T> {
    return performBorrow(this.#source(key), 'acquire', options, callback);
  }

  /** Borrows a resource of `key` as a `Lease`. */
  lease(key: K, callback?: Callback<Lease<T>>): Promise<Lease<T>>;
  lease(key: K, options: AcquireOptions | undefined, callback?: Callback<Lease<T>>): Promise<Lease<T>>;
  lease(key: K, options?: unknown, callback?: unknown): Promise<Lease<T>> {
    return performBorrow(this.#source(key), 'lease', options, callback);
  }

  /** Runs `task` on a resource of `key`, always releases it, and gives the task's outcome. */
  use<R = void>(key: K, task: Task<T, R>, callback?: Callback<R>): Promise<R>;
  use<R = void>(key: K, task: Task<T, R>, options: AcquireOptions | undefined, callback?: Callback<R>): Promise<R>;
  use<R>(key: K, task: Task<T, R>, options?: unknown, callback?: unknown): Promise<R> {
    return performUse(this.#source(key), TERMS, task, options, callback);
  }

  /** Gives a resource back. `false`, and no effect, if it is not on loan from here. */
  release(resource: T): boolean {
    return this.#homes.get(resource)?.release(resource) ?? false;
  }

  /** Retires a resource, whatever its state. */
  destroy(resource: T, callback?: Callback): Promise<void> {
    return performPlain(async () => this.#homes.get(resource)?.destroy(resource), callback);
  }

  /** Every resource of every key. */
  resources(): IterableIterator<T> {
    return [...this.#homes.keys()].values();
  }

  /** The keys that have resources or waiters. */
  keys(): IterableIterator<K> {
    return [...this.#engines.values()].map(({ opts }) => opts.args[0] as K).values();
  }

  /** Refuses new callers, serves the queued, waits for the loans, and destroys everything. May be called again. */
  drain(callback?: Callback): Promise<void>;
  drain(options: DrainOptions | undefined, callback?: Callback): Promise<void>;
  drain(options?: unknown, callback?: unknown): Promise<void> {
    return perform((given) => this.#closing.request('drain', given), options, callback);
  }

  /** Drains, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.drain();
  }

  /** @internal A summary for `console.log`: keys and resources may hold secrets. */
  [inspect.custom](): string {
    return `KeyedPool ${inspect({ name: this.#options.name, keys: this.#engines.size, size: this.size })}`;
  }

  /** The key is looked up at each step, because its pool may be forgotten between them. */
  #source(key: K): Source<T> {
    return {
      take: () => this.#engines.get(this.#hash(key))?.take(),
      wait: (waiter, terms) => {
        const { state } = this.#closing;
        if (state !== 'open') return waiter.reject(new ClosedError(`KeyedPool "${this.#options.name}" is ${state}`));
        const hash = this.#hash(key);
        (this.#engines.get(hash) ?? this.#open(this.#hash === structuralHash ? snapshot(key) : key, hash)).wait(
          waiter,
          terms,
        );
      },
      blame: () => false,
    };
  }

  #open(key: K, hash: unknown): Engine<T> {
    const pool = new Pool<T, [K]>(this.#options, key);
    const engine = engineOf<T>(pool);
    this.#engines.set(hash, engine);
    this.#budget.govern(engine, () => {
      if (this.#engines.get(hash) !== engine) return;
      this.#engines.delete(hash);
      queueMicrotask(() => void engine.closing.begin());
      if (this.#closing.state === 'draining' && this.#engines.size === 0) this.#closing.finish();
    });
    pool.on('create', (resource) => {
      this.#homes.set(resource, pool);
      emitSafely(this, 'create', resource, key);
    });
    pool.on('destroy', (resource, reason) => {
      this.#homes.delete(resource);
      emitSafely(this, 'destroy', resource, reason, key);
    });
    pool.on('fail', (error) => emitSafely(this, 'fail', error, key));
    pool.on('leak', (error, resource) => emitSafely(this, 'leak', error, resource, key) || process.emitWarning(error));
    return engine;
  }

  #drainAll(force: boolean): void {
    for (const engine of [...this.#engines.values()]) void engine.closing.begin(force);
    if (this.#engines.size === 0) this.#closing.finish();
  }
}
