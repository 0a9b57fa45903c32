import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { perform, type Callback } from '../base/callbacks.js';
import type { DrainOptions } from '../base/closing.js';
import { emitSafely } from '../base/emitter.js';
import { callHook, type HookCallback } from '../base/hooks.js';
import { abortSignal, callable, duration, readOptions, type Duration, type Readers } from '../base/input.js';
import type { LeaseWaitSettings } from './queue.js';
import { LeaseManager, type LeasePoolStats } from './manager.js';
import { readLeaseSettings, type LeasePoolOptions } from './options.js';
import { HeldLease, type TimedLease } from './held-lease.js';

/** The options of `lease` and `use`. */
export interface LeaseOptions {
  /** How long this lease lasts unless it is extended; 0 is for ever. Default: the pool's `ttl`. */
  ttl?: Duration;
  /** The longest to wait. Default: `acquisitionTimeout`. */
  timeout?: Duration;
  /** Gives up the wait, which then rejects with `signal.reason`. */
  signal?: AbortSignal;
  /** Hears the caller's place in this process's line, from 1, whenever it changes. Not called if there is no wait. */
  onPosition?: (position: number) => void;
}

/** The events of a `LeasePool` and their arguments. `error` is never emitted. */
export interface LeasePoolEvents {
  /** The numbers of `stats()` have changed. */
  stats: [stats: LeasePoolStats];
  /** A call to the driver failed or timed out. */
  fail: [error: Error];
}

type LeaseTask<T, R> = (resource: T, lease: TimedLease<T>, callback: HookCallback<R>) => R | PromiseLike<R> | void;

const WAIT_READERS: Readers<Omit<LeaseWaitSettings, 'priority'>> = {
  ttl: duration,
  timeout: duration,
  signal: abortSignal,
  onPosition: callable,
};

/** A fixed set of named things, each held by one caller at a time among all the processes that share a driver. */
export class LeasePool<T> extends EventEmitter<LeasePoolEvents> {
  readonly #manager: LeaseManager<T>;

  constructor(options: LeasePoolOptions<T>) {
    super();
    this.#manager = new LeaseManager(readLeaseSettings(options), (event, detail) => emitSafely(this, event, detail));
  }

  /** Waits for a resource. The lease ends at its ttl unless it is extended. */
  lease(callback?: Callback<TimedLease<T>>): Promise<TimedLease<T>>;
  lease(options: LeaseOptions | undefined, callback?: Callback<TimedLease<T>>): Promise<TimedLease<T>>;
  lease(options?: unknown, callback?: unknown): Promise<TimedLease<T>> {
    return perform((given) => this.#manager.lease(readOptions('lease', given, WAIT_READERS)), options, callback);
  }

  /** A resource that is free now, or `undefined`. It never jumps this process's line. */
  tryLease(callback?: Callback<TimedLease<T> | undefined>): Promise<TimedLease<T> | undefined>;
  tryLease(
    options: Pick<LeaseOptions, 'ttl'> | undefined,
    callback?: Callback<TimedLease<T> | undefined>,
  ): Promise<TimedLease<T> | undefined>;
  tryLease(options?: unknown, callback?: unknown): Promise<TimedLease<T> | undefined> {
    const action = (given: unknown): Promise<TimedLease<T> | undefined> =>
      this.#manager.tryLease(readOptions<{ ttl: number }>('tryLease', given, { ttl: duration }).ttl);
    return perform(action, options, callback);
  }

  /** Runs `task` on a resource, renewing the lease meanwhile. Rejects with a `RevokedError` if the lease is lost. */
  use<R = void>(task: LeaseTask<T, R>, callback?: Callback<R>): Promise<R>;
  use<R = void>(task: LeaseTask<T, R>, options: LeaseOptions | undefined, callback?: Callback<R>): Promise<R>;
  use<R>(task: LeaseTask<T, R>, options?: unknown, callback?: unknown): Promise<R> {
    const action = async (given: unknown): Promise<R> => {
      callable(task, 'The task of use');
      const lease = await this.#manager.lease(readOptions('use', given, WAIT_READERS));
      const { signal } = lease;
      HeldLease.renew(lease);
      try {
        signal.throwIfAborted();
        const outcome = await new Promise<unknown>((resolve, reject) => {
          signal.addEventListener('abort', () => reject(signal.reason));
          Promise.resolve(callHook(task, [lease.resource, lease])).then(resolve, reject);
        });
        // A task that kept the event loop busy may have outlasted the lease with no timer noticing.
        lease.signal.throwIfAborted();
        return outcome as R;
      } finally {
        await lease.release();
      }
    };
    return perform(action, options, callback);
  }

  /** Adds a resource, in this process. */
  add(resource: T): this {
    this.#manager.add(resource);
    return this;
  }

  /** Stops leasing the resource with the same key, in this process; a lease on it runs on. `false` if there is none. */
  remove(resource: T): boolean {
    return this.#manager.remove(resource);
  }

  /** Counts for this process. It does not ask the store. */
  stats(): LeasePoolStats {
    return this.#manager.stats();
  }

  /** Refuses new callers, serves the queued, and waits for the leases. `force` or `timeout` ends those. */
  drain(callback?: Callback): Promise<void>;
  drain(options: DrainOptions | undefined, callback?: Callback): Promise<void>;
  drain(options?: unknown, callback?: unknown): Promise<void> {
    return perform((given) => this.#manager.closing.request('drain', given), options, callback);
  }

  /** Drains, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.drain();
  }

  /** @internal A summary for `console.log`: resources may be secrets. */
  [inspect.custom](): string {
    const { size, lent, waiting } = this.stats();
    return `${this.#manager.label} ${inspect({ size, lent, waiting })}`;
  }
}
