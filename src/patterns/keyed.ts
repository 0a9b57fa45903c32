import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { perform, performPlain, type Callback } from '../base/callbacks.js';
import { Closing, type DrainOptions } from '../base/closing.js';
import { emitSafely } from '../base/emitter.js';
import { ClosedError, type LeakError } from '../base/errors.js';
import { bound, callable, numberThat, readOptions, type Numeric } from '../base/input.js';
import { backendOf, performBorrow, performUse, Pool, POOL_ALIASES, POOL_READERS, Settings } from '../pool/internal.js';
import type { AcquireOptions, CallsBack, DestroyReason, Lease, PoolBackend, PoolOptions } from '../pool/internal.js';
import type { ResourceSource, Task, UntypedCallback } from '../pool/internal.js';
import { JointLimit } from './joint-limit.js';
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
  readonly #limit: JointLimit<T>;
  readonly #pools = new Map<unknown, PoolBackend<T>>();
  readonly #holders = new Map<T, Array<Pool<T>>>();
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
    this.#limit = new JointLimit(max);
  }

  /** The resources of all keys, with those being created and without those being destroyed. */
  get size(): number {
    return [...this.#pools.values()].reduce((sum, { inventory }) => sum + inventory.size, 0);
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
    return performUse(this.#source(key), task, options, callback);
  }

  /** Gives a resource back. `false`, and no effect, if it is not on loan from here. */
  release(resource: T): boolean {
    return this.#holderOf(resource)?.release(resource) ?? false;
  }

  /** Retires a resource, whatever its state. */
  destroy(resource: T, callback?: Callback): Promise<void> {
    return performPlain(async () => this.#holderOf(resource)?.destroy(resource), callback);
  }

  /** Every resource of every key. */
  resources(): IterableIterator<T> {
    return [...this.#holders].flatMap(([resource, holders]) => holders.map(() => resource)).values();
  }

  /** The keys that have resources or waiters. */
  keys(): IterableIterator<K> {
    return [...this.#pools.values()].map(({ pool }) => pool.opts.args[0] as K).values();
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
    return `KeyedPool ${inspect({ name: this.#options.name, keys: this.#pools.size, size: this.size })}`;
  }

  /** Where several keys hold equal values, one that has it on loan. */
  #holderOf(resource: T): Pool<T> | undefined {
    const holders = this.#holders.get(resource);
    if (holders?.length === 1) return holders[0];
    return holders?.find((pool) => pool.inspect(resource)?.state === 'lent') ?? holders?.[0];
  }

  /** The key's pool is looked up at each step, because it may be forgotten between them. */
  #source(key: K): ResourceSource<T> {
    const closing = this.#closing;
    let hashed: { hash: unknown } | undefined;
    return {
      closing,
      take: () => {
        hashed ??= { hash: this.#hash(key) };
        return closing.state === 'open' ? this.#pools.get(hashed.hash)?.take() : undefined;
      },
      wait: (waiter, settings) => {
        if (!closing.admits(settings?.resumes !== undefined)) {
          return waiter.reject(new ClosedError(`KeyedPool "${this.#options.name}" is ${closing.state}`));
        }
        const backend = this.#pools.get(hashed!.hash) ?? this.#open(key, hashed!.hash);
        // The caller may have changed its key by the time that it queues again.
        key = backend.pool.opts.args[0] as K;
        backend.wait(waiter, settings);
        // A new pool whose only caller was turned away is to be forgotten.
        if (backend.inventory.total === 0) backend.dispatch();
        if (closing.state !== 'open') void backend.closing.begin(closing.forced);
      },
      blame: () => false,
    };
  }

  #open(given: K, hash: unknown): PoolBackend<T> {
    const key = this.#hash === structuralHash ? snapshot(given) : given;
    const pool = new Pool<T, [K]>(this.#options, key);
    const backend = backendOf<T>(pool)!;
    this.#pools.set(hash, backend);
    this.#limit.add(backend, () => {
      if (this.#pools.get(hash) !== backend) return;
      this.#pools.delete(hash);
      queueMicrotask(() => void backend.closing.begin());
      this.#finishIfEmpty();
    });
    pool.on('create', (resource) => {
      this.#holders.set(resource, [...(this.#holders.get(resource) ?? []), pool]);
      emitSafely(this, 'create', resource, key);
    });
    pool.on('destroy', (resource, reason) => {
      const others = this.#holders.get(resource)?.filter((holder) => holder !== pool) ?? [];
      if (others.length > 0) this.#holders.set(resource, others);
      else this.#holders.delete(resource);
      emitSafely(this, 'destroy', resource, reason, key);
    });
    pool.on('fail', (error) => emitSafely(this, 'fail', error, key));
    pool.on('leak', (error, resource) => emitSafely(this, 'leak', error, resource, key) || process.emitWarning(error));
    return backend;
  }

  #drainAll(force: boolean): void {
    for (const { closing } of [...this.#pools.values()])
      if (force || closing.state === 'open') void closing.begin(force);
    this.#finishIfEmpty();
  }

  #finishIfEmpty(): void {
    if (this.#closing.state === 'draining' && this.#pools.size + this.#closing.expected === 0) this.#closing.finish();
  }
}
