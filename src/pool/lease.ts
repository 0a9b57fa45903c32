import { performPlain, type Callback } from '../base/callbacks.js';
import { keepAlive } from '../base/clock.js';
import type { RevokedError } from '../base/errors.js';
import type { DestroyReason } from './inventory.js';
import type { Pool } from './pool.js';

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

/** What a loan is a loan of: a resource's slot in a pool, or one sharer's place on it. */
export interface Seat<T> {
  readonly resource: T;
  /** The resource as a settled promise, so that an immediate acquire allocates nothing. */
  readonly promise: Promise<T>;
  /** Set when the resource is not to be used again. */
  readonly doom?: DestroyReason;
  loan: Loan<T> | undefined;
  readonly engine: Keeper<T>;
}

/** Where a seat goes back to. */
export interface Keeper<T> {
  readonly pool: Pool<T>;
  release(seat: Seat<T>): boolean;
  retire(seat: Seat<T>, reason: DestroyReason, cause?: unknown): Promise<void>;
}

/** The `use` that is running a task on a loan. */
export interface Holder {
  /** Whether the task may be abandoned and run again elsewhere. */
  readonly repeatable: boolean;
  /** The library has taken the loan back, so stop waiting for the task. */
  revoked(reason: RevokedError): void;
}

/** The implementation of `Lease`. The loan lasts while its seat points to it. */
export class Loan<T> implements Lease<T> {
  readonly resource: T;
  readonly #seat: Seat<T>;
  #holder: Holder | undefined;
  #controller: AbortController | undefined;
  #loss: RevokedError | undefined;

  constructor(seat: Seat<T>) {
    this.resource = seat.resource;
    this.#seat = seat;
    seat.loan = this;
  }

  get pool(): Pool<T> {
    return this.#seat.engine.pool;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#loss !== undefined) this.#controller.abort(this.#loss);
    return this.#controller.signal;
  }

  release(): boolean {
    const seat = this.#seat;
    return seat.loan === this && seat.engine.release(seat);
  }

  destroy(callback?: Callback): Promise<void> {
    return performPlain(async () => {
      const seat = this.#seat;
      if (seat.loan !== this) return;
      seat.loan = undefined;
      await keepAlive(seat.engine.retire(seat, 'requested'));
    }, callback);
  }

  [Symbol.dispose](): void {
    this.release();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.release();
  }

  // The library's side of a loan is static, so that it is not on the object that users hold.

  static seatOf<T>(loan: Loan<T>): Seat<T> {
    return loan.#seat;
  }

  static isLost<T>(loan: Loan<T>): boolean {
    return loan.#loss !== undefined;
  }

  static hold<T>(loan: Loan<T>, holder: Holder | undefined): void {
    loan.#holder = holder;
  }

  static isRepeatable<T>(loan: Loan<T> | undefined): boolean {
    return loan !== undefined && loan.#holder?.repeatable === true;
  }

  /** Tells the borrower that the loan has ended. `taken` is true if that was the library's decision. */
  static lose<T>(loan: Loan<T>, reason: RevokedError, taken: boolean): void {
    loan.#loss = reason;
    if (taken) loan.#holder?.revoked(reason);
    loan.#controller?.abort(reason);
  }
}
