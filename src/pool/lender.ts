import { EventEmitter } from 'node:events';
import { perform, type Callback } from '../base/callbacks.js';
import { abortSignal, callable, duration, finite, readOptions } from '../base/input.js';
import type { Duration, Numeric, Readers } from '../base/input.js';
import { Loan, type Lease } from './lease.js';
import { Run, type RunTerms, type Task } from './run.js';
import type { Source } from './source.js';
import { Waiter, type Terms } from './wait-queue.js';

/** The options of `acquire`, `lease` and `use`. They govern the wait for a resource, not what is done with it. */
export interface AcquireOptions {
  /** The deadline of this call. Default: `acquisitionTimeout`. */
  timeout?: Duration;
  /** Gives up the wait, which then rejects with `signal.reason`. */
  signal?: AbortSignal;
  /** The lowest is served first, and equals in order of arrival. Default: 0. */
  priority?: Numeric;
}

export const TERMS: Readers<Terms> = { timeout: duration, signal: abortSignal, priority: finite };

/** Borrows from `source` on checked terms: the resource, or with `wantsLease` a `Loan`. */
export function borrow<T, V>(source: Source<T>, terms: Terms | undefined, wantsLease: boolean): Promise<V> {
  if (terms?.signal?.aborted) return Promise.reject(terms.signal.reason);
  const seat = source.take();
  if (seat !== undefined) return (wantsLease ? Promise.resolve(new Loan(seat)) : seat.promise) as Promise<V>;
  const waiter = new Waiter(wantsLease);
  source.wait(waiter, terms);
  return waiter.promise as Promise<V>;
}

/** Runs `task` on a resource from `source`, on checked terms. */
function runTask<T, R>(source: Source<T>, task: Task<T, R>, terms: RunTerms | undefined): Promise<R> {
  return new Promise((resolve, reject) => new Run(source, task, terms, resolve, reject).start());
}

/** `acquire` or `lease` on a caller's own arguments. */
export function performBorrow<T, V>(
  source: Source<T>,
  method: 'acquire' | 'lease',
  options: unknown,
  callback: unknown,
): Promise<V> {
  const action = (given: unknown): Promise<V> =>
    borrow(source, given === undefined ? given : readOptions(method, given, TERMS), method === 'lease');
  return perform(action, options, callback);
}

/** `use` on a caller's own arguments. `readers` check its options. */
export function performUse<T, R>(
  source: Source<T>,
  readers: Readers<Terms>,
  task: unknown,
  options: unknown,
  callback: unknown,
): Promise<R> {
  const action = (given: unknown): Promise<R> =>
    runTask<T, R>(
      source,
      callable(task, 'The task of use'),
      given === undefined ? given : readOptions('use', given, readers),
    );
  return perform(action, options, callback);
}

/** The three ways to borrow, which `Pool` and `Balancer` share. `U` is the options of `use`. */
export abstract class Lender<T, Events extends Record<keyof Events, unknown[]>, U> extends EventEmitter<Events> {
  readonly #source: Source<T>;
  readonly #useReaders: Readers<Terms>;

  /** @internal */
  constructor(source: Source<T>, useReaders: Readers<Terms>) {
    super();
    this.#source = source;
    this.#useReaders = useReaders;
  }

  /** Borrows a resource, which must be given to `release` or `destroy` afterwards. */
  acquire(callback?: Callback<T>): Promise<T>;
  acquire(options: AcquireOptions | undefined, callback?: Callback<T>): Promise<T>;
  acquire(options?: unknown, callback?: unknown): Promise<T> {
    if (options === undefined && callback === undefined) return borrow(this.#source, undefined, false);
    return performBorrow(this.#source, 'acquire', options, callback);
  }

  /** Borrows a resource as a `Lease`, which is safe to release twice and works with `using`. */
  lease(callback?: Callback<Lease<T>>): Promise<Lease<T>>;
  lease(options: AcquireOptions | undefined, callback?: Callback<Lease<T>>): Promise<Lease<T>>;
  lease(options?: unknown, callback?: unknown): Promise<Lease<T>> {
    if (options === undefined && callback === undefined) return borrow(this.#source, undefined, true);
    return performBorrow(this.#source, 'lease', options, callback);
  }

  /** Runs `task` on a resource, always releases it, and gives the task's outcome. */
  use<R = void>(task: Task<T, R>, callback?: Callback<R>): Promise<R>;
  use<R = void>(task: Task<T, R>, options: U | undefined, callback?: Callback<R>): Promise<R>;
  use<R>(task: Task<T, R>, options?: unknown, callback?: unknown): Promise<R> {
    if (options === undefined && callback === undefined && typeof task === 'function') {
      return runTask(this.#source, task, undefined);
    }
    return performUse(this.#source, this.#useReaders, task, options, callback);
  }
}
