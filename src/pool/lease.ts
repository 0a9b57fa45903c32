// What a borrower sees. `Lease.pool` makes this file and pool.ts import each other's types; no other two may.
import { EventEmitter } from 'node:events';
import { perform, type Callback } from '../base/callbacks.js';
import type { HookCallback } from '../base/hooks.js';
import { callable, readOptions, type Duration, type Numeric } from '../base/input.js';
import { Loan, type LoanSlot } from './loan.js';
import type { Pool } from './pool.js';
import { borrow, type ResourceSource } from './source.js';
import { runTask, type AnyTask } from './task-runner.js';
import { ACQUIRE_READERS } from './waiter.js';

/** One loan of one resource. Once it is over, its methods have no effect, whoever holds the resource by then. */
export interface Lease<T> extends Disposable, AsyncDisposable {
  readonly resource: T;
  /** The pool that the resource belongs to. */
  readonly pool: Pool<T>;
  /** Aborts, with a `RevokedError`, when the loan is taken back or the resource dies. */
  readonly signal: AbortSignal;
  /** Gives the resource back. `false` if the loan was over already. */
  release(): boolean;
  /** Destroys the resource in place of giving it back. */
  destroy(callback?: Callback): Promise<void>;
}

/** The work that `use` runs. Like a hook, it returns a value or a promise, or declares the callback and calls it. */
export type Task<T, R> = (resource: T, lease: Lease<T>, callback: HookCallback<R>) => R | PromiseLike<R> | void;

/** The options of `acquire`, `lease` and `use`. They govern the wait for a resource, not what is done with it. */
export interface AcquireOptions {
  /** The deadline of this call. Default: `acquisitionTimeout`. */
  timeout?: Duration;
  /** Gives up the wait, which then rejects with `signal.reason`. */
  signal?: AbortSignal;
  /** The lowest is served first, and equals in order of arrival. Default: 0. */
  priority?: Numeric;
}

/** A lease on what `take` gave, if it gave anything. */
export function leaseOf<T>(slot: LoanSlot<T> | undefined): Lease<T> | undefined {
  return slot && (new Loan(slot) satisfies Omit<Lease<T>, 'pool'> as unknown as Lease<T>);
}

/** `acquire` or `lease` on a caller's own arguments. */
export function performBorrow<T, V>(
  source: ResourceSource<T>,
  method: 'acquire' | 'lease',
  options: unknown,
  callback: unknown,
): Promise<V> {
  const action = (given: unknown): Promise<V> =>
    borrow(source, given === undefined ? given : readOptions(method, given, ACQUIRE_READERS), method === 'lease');
  return perform(action, options, callback);
}

/** Checks the options of `use`, and runs the task. */
type UseWithOptions = <T, R>(source: ResourceSource<T>, task: AnyTask, options: unknown) => Promise<R>;

const useOnce: UseWithOptions = (source, task, options) =>
  runTask(source, task, options === undefined ? options : readOptions('use', options, ACQUIRE_READERS));

/** `use` on a caller's own arguments. */
export function performUse<T, R>(
  source: ResourceSource<T>,
  task: unknown,
  options: unknown,
  callback: unknown,
  use = useOnce,
): Promise<R> {
  return perform((given) => use<T, R>(source, callable(task, 'The task of use'), given), options, callback);
}

/** The three ways to borrow, which `Pool` and `Balancer` share. `U` is the options of `use`. */
export abstract class Lender<T, Events extends Record<keyof Events, unknown[]>, U> extends EventEmitter<Events> {
  readonly #source: ResourceSource<T>;
  readonly #useWithOptions: UseWithOptions;

  /** @internal */
  constructor(source: ResourceSource<T>, useWithOptions = useOnce) {
    super();
    this.#source = source;
    this.#useWithOptions = useWithOptions;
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
      return runTask(this.#source, task);
    }
    return performUse(this.#source, task, options, callback, this.#useWithOptions);
  }
}
