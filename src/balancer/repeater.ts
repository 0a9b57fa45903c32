import { AsyncResource } from 'node:async_hooks';

/**
 * The one loop that repeats a task: `use` with `retry`, a cluster's reads with their hedges, and its transactions.
 * Attempts may overlap, and the first to answer decides. Each attempt, and the outcome, runs in the caller's async
 * context. An attempt must end in exactly one of `succeed`, `fail` and `withdraw`.
 */
export abstract class Repeater<R> {
  readonly #caller = new AsyncResource('spillway.task');
  #running = 0;
  #settled = false;

  constructor(private readonly done: (error: unknown, value: R | undefined, failed: boolean) => void) {}

  get settled(): boolean {
    return this.#settled;
  }

  /** Makes the first attempt. */
  start(): void {
    this.#running++;
    this.attempt();
  }

  /** Makes another attempt, beside any that are running. */
  protected again(): void {
    this.#caller.runInAsyncScope(this.start, this);
  }

  protected abstract attempt(): void;

  /** The outcome is decided, so attempts that are still running are of no use. */
  protected abandon(): void {}

  protected succeed(value: R): void {
    this.#settle(undefined, value, false);
  }

  /** `repeatable` may take its time, to find out or to back off. It must not reject. */
  protected fail(error: unknown, repeatable: boolean | Promise<boolean>): void {
    if (typeof repeatable !== 'boolean') return void repeatable.then((verdict) => this.fail(error, verdict));
    if (!repeatable) this.#settle(error, undefined, true);
    else if (--this.#running === 0 && !this.#settled) this.again();
  }

  /** An attempt could not begin. That is the outcome only if no other is running. */
  protected withdraw(error: unknown): void {
    if (--this.#running === 0) this.#settle(error, undefined, true);
  }

  #settle(error: unknown, value: R | undefined, failed: boolean): void {
    if (this.#settled) return;
    this.#settled = true;
    this.abandon();
    this.#caller.runInAsyncScope(this.done, undefined, error, value, failed);
  }
}
