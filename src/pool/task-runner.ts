import { AsyncResource } from 'node:async_hooks';
import { askSafely } from '../base/emitter.js';
import { toError, type RevokedError } from '../base/errors.js';
import { callHook, isThenable } from '../base/hooks.js';
import { Loan, type LoanListener } from './loan.js';
import type { ResourceSource } from './source.js';
import { keepResolve, NOT_QUEUED, takeResolve } from './waiter.js';
import type { AcquireSettings, Waiter, WaiterExtras, WaitSettings } from './waiter.js';

/** A `Task` as the library calls it. */
export type AnyTask = (...args: never[]) => unknown;

export interface TaskSettings extends AcquireSettings {
  /** How often the task may be repeated. A `TaskRunner` is one attempt, and repeats nothing. */
  readonly retry?: number;
}

/** What a task's failure is put down to, if not to the task. */
export type TaskFault = 'server' | 'resource';

/** A caller whose loans keep going bad before its task starts stops asking after this many, in place of spinning. */
const MOST_LOSSES = 10;

const SETTLED = Promise.resolve();

/**
 * One run of a task: borrows, runs it, and gives back. It is its own waiter, and carries its caller's async context
 * through the queue, because a promise in between would cost as much as all the rest.
 */
export class TaskRunner<T, R> implements Waiter, LoanListener {
  /** The runners that have been answered and have not heard yet, linked by `next`. One microtask serves them all. */
  static #firstAnswered: Waiter | undefined;
  static #lastAnswered: Waiter | undefined;

  previous: Waiter | undefined = undefined;
  next: Waiter | undefined = undefined;
  extras: WaiterExtras | undefined = undefined;
  arrival = 0;
  since = NOT_QUEUED;
  #caller: AsyncResource | undefined;
  /** Unset if the wait failed, and once the task has been abandoned. */
  #loan: Loan<T> | undefined;
  #refusal: unknown;
  #losses = 0;

  /** With no `onFailure`, `succeed` must resolve a promise, and is given a rejected one. */
  constructor(
    private readonly source: ResourceSource<T>,
    private readonly task: AnyTask,
    private readonly settings: TaskSettings | undefined,
    private readonly succeed: (value: R) => void,
    private readonly onFailure?: (reason: unknown, fault?: TaskFault) => void,
  ) {}

  get wantsLease(): boolean {
    return true;
  }

  get repeatable(): boolean {
    return Boolean(this.settings?.retry);
  }

  start(settings: WaitSettings | undefined = this.settings): void {
    if (settings?.signal?.aborted) return this.#fail(settings.signal.reason);
    const { source } = this;
    const slot = source.take();
    if (slot !== undefined) return this.#run(new Loan(slot));
    this.#caller ??= new AsyncResource('spillway.task');
    source.closing.expected++;
    source.wait(this, settings);
  }

  resolve(loan: Loan<T> | undefined): void {
    this.#loan = loan;
    if (TaskRunner.#lastAnswered !== undefined) TaskRunner.#lastAnswered.next = this;
    else {
      TaskRunner.#firstAnswered = this;
      void SETTLED.then(TaskRunner.#deliver);
    }
    TaskRunner.#lastAnswered = this;
  }

  reject(reason: unknown): void {
    this.#refusal = reason;
    this.resolve(undefined);
  }

  lost(reason: RevokedError, revoked: boolean): void {
    if (!revoked) return;
    this.#loan = undefined;
    this.#fail(reason, 'server');
  }

  static #deliver(this: void): void {
    let next = TaskRunner.#firstAnswered;
    TaskRunner.#firstAnswered = TaskRunner.#lastAnswered = undefined;
    while (next !== undefined) {
      const runner = next as TaskRunner<unknown, unknown>;
      next = runner.next;
      runner.next = undefined;
      runner.#caller!.runInAsyncScope(runner.#receive, runner);
      runner.source.closing.arrived();
    }
  }

  #fail(reason: unknown, fault?: TaskFault): void {
    if (this.onFailure === undefined) this.succeed(Promise.reject(reason) as R);
    else this.onFailure(reason, fault);
  }

  #receive(): void {
    const loan = this.#loan;
    if (loan === undefined) return this.#fail(this.#refusal);
    const sound = !Loan.isLost(loan) && Loan.slotOf(loan).retireReason === undefined;
    if (sound && !this.settings?.signal?.aborted) this.#run(loan);
    else this.#borrowAgain(loan);
  }

  /** Much may happen to a loan on its way here. The task has not started, so borrowing again repeats nothing. */
  #borrowAgain(loan: Loan<T>): void {
    if (++this.#losses > MOST_LOSSES && !this.settings?.signal?.aborted) {
      return Loan.isLost(loan) ? this.#fail(loan.signal.reason) : this.#run(loan);
    }
    loan.release();
    this.start({ ...this.settings, resumes: this });
  }

  #run(loan: Loan<T>): void {
    this.#loan = loan;
    Loan.listen(loan, this);
    const task = this.task as (resource: T, lease: Loan<T>) => unknown;
    let outcome: unknown;
    try {
      outcome = task.length > 2 ? callHook(task, [loan.resource, loan]) : task(loan.resource, loan);
      if (!isThenable(outcome)) return this.#succeeded(outcome);
    } catch (error) {
      outcome = Promise.reject(error);
    }
    Promise.resolve(outcome).then(this.#succeeded.bind(this), this.#failed.bind(this));
  }

  #succeeded(value: unknown): void {
    if (this.#loan === undefined) return;
    this.#loan.release();
    this.succeed(value as R);
  }

  #failed(error: unknown): void {
    const loan = this.#loan;
    if (loan === undefined) return;
    // From here the task's own error is the outcome, even if reporting it takes its server down.
    Loan.listen(loan, undefined);
    const slot = Loan.slotOf(loan);
    const { isBroken } = loan.pool.opts;
    const broken = isBroken !== undefined && askSafely('isBroken', () => isBroken(toError(error)), true);
    const serverFailed = this.source.blame(slot, error);
    if (broken && slot.loan === loan) void slot.owner.retire(slot, 'broken', error);
    else loan.release();
    if (serverFailed) this.#fail(error, 'server');
    else this.#fail(error, broken || Loan.isLost(loan) ? 'resource' : undefined);
  }
}

/** Runs `task` once on a resource from `source`. */
export function runTask<T, R>(source: ResourceSource<T>, task: AnyTask, settings?: TaskSettings): Promise<R> {
  const promise = new Promise(keepResolve);
  new TaskRunner(source, task, settings, takeResolve()).start();
  return promise as Promise<R>;
}
