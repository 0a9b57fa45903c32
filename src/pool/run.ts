import { nextTurn } from '../base/clock.js';
import { askSafely } from '../base/emitter.js';
import { toError, type RevokedError } from '../base/errors.js';
import { callHook, isThenable, type HookCallback } from '../base/hooks.js';
import { Loan, type Holder, type Lease } from './lease.js';
import type { Source } from './source.js';
import { Waiter, type Terms, type WaitTerms } from './wait-queue.js';

/** The work that `use` runs. Like a hook, it returns a value or a promise, or declares the callback and calls it. */
export type Task<T, R> = (resource: T, lease: Lease<T>, callback: HookCallback<R>) => R | PromiseLike<R> | void;

export interface RunTerms extends Terms {
  readonly retry?: number;
}

/** A caller whose loans keep dying before its task starts gets the error after this many, in place of spinning. */
const MOST_LOSSES = 10;

/** One call of `use`: borrows, runs the task, gives back, and repeats where that is allowed. */
export class Run<T, R> implements Holder {
  readonly repeatable: boolean;
  #retries: number;
  #losses = 0;
  /** The loan whose task decides the outcome. A task on any other has been abandoned. */
  #loan: Loan<T> | undefined;
  #onRevoked: ((reason: RevokedError) => void) | undefined;

  constructor(
    private readonly source: Source<T>,
    private readonly task: Task<T, R>,
    private readonly terms: RunTerms | undefined,
    private readonly resolve: (value: R) => void,
    private readonly reject: (reason: unknown) => void,
  ) {
    this.#retries = terms?.retry ?? 0;
    this.repeatable = this.#retries > 0;
  }

  /** `resumes` is the caller's last turn in the queue, if the task could not start on what that brought. */
  start(resumes?: Waiter): void {
    if (this.terms?.signal?.aborted) return this.reject(this.terms.signal.reason);
    const seat = this.source.take();
    if (seat !== undefined) return this.#run(new Loan(seat));
    this.#wait(resumes === undefined ? this.terms : { ...this.terms, resumes });
  }

  revoked(reason: RevokedError): void {
    this.#loan = undefined;
    if (this.#onRevoked === undefined) this.reject(reason);
    else this.#onRevoked(reason);
  }

  /** Through a promise, so that the task runs in its caller's async context and not the releaser's. */
  #wait(terms: WaitTerms | undefined): void {
    const waiter = new Waiter(true);
    this.source.wait(waiter, terms);
    waiter.promise.then((loan) => this.#receive(loan as Loan<T>, waiter), this.reject);
  }

  /** Much may have happened to a loan on its way here. The task has not started, so borrowing again repeats nothing. */
  #receive(loan: Loan<T>, waiter: Waiter): void {
    const lost = Loan.isLost(loan);
    if (!lost && Loan.seatOf(loan).doom === undefined && !this.terms?.signal?.aborted) return this.#run(loan);
    loan.release();
    if (lost && ++this.#losses > MOST_LOSSES) this.reject(loan.signal.reason);
    else this.start(waiter);
  }

  #run(loan: Loan<T>): void {
    this.#loan = loan;
    Loan.hold(loan, this);
    if (this.repeatable) {
      // A promise again, for the caller's async context.
      void new Promise((resolve) => (this.#onRevoked = resolve)).then((reason) => this.#repeat(reason));
    }
    const task = this.task as (resource: T, lease: Lease<T>) => unknown;
    let outcome: unknown;
    try {
      outcome = task.length > 2 ? callHook(task, [loan.resource, loan]) : task(loan.resource, loan);
      if (!isThenable(outcome)) return this.#succeed(loan, outcome);
    } catch (error) {
      outcome = Promise.reject(error);
    }
    Promise.resolve(outcome).then(
      (value) => this.#succeed(loan, value),
      (error: unknown) => this.#fail(loan, error),
    );
  }

  #succeed(loan: Loan<T>, value: unknown): void {
    if (this.#loan !== loan) return;
    loan.release();
    this.resolve(value as R);
  }

  #fail(loan: Loan<T>, error: unknown): void {
    if (this.#loan !== loan) return;
    const seat = Loan.seatOf(loan);
    const { isBroken } = seat.engine.pool.opts;
    const broken = isBroken !== undefined && askSafely('isBroken', () => isBroken(toError(error)), true);
    // From here the task's own error is the outcome, even if reporting it takes its server down.
    Loan.hold(loan, undefined);
    const serverFailed = this.source.blame(seat, error);
    if (broken && seat.loan === loan) void seat.engine.retire(seat, 'broken', error);
    else loan.release();
    if (serverFailed) return this.#repeat(error);
    if (this.#retries === 0 || !(broken || Loan.isLost(loan))) return this.reject(error);
    // The resource's siblings may have died with it. A turn of the event loop lets the pool hear of that.
    nextTurn(() => this.#repeat(error));
  }

  #repeat(error: unknown): void {
    if (this.#retries-- > 0) this.start();
    else this.reject(error);
  }
}
