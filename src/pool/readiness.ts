import { WaitQueue } from './wait-queue.js';
import { PromiseWaiter } from './waiter.js';

/** The callers of a `ready` method, with their deadline. */
export class Readiness {
  readonly #queue: WaitQueue;

  /** `verdict` gives `true` when ready, an error when waiting is pointless, and `undefined` until then. */
  constructor(
    timeout: number,
    timedOut: (timeout: number) => Error,
    private readonly verdict: () => true | Error | undefined,
    progressAt?: () => number,
  ) {
    this.#queue = new WaitQueue(timeout, { timedOut, abandoned: () => {}, progressAt });
  }

  wait(): Promise<void> {
    const waiter = new PromiseWaiter(false);
    this.#queue.add(waiter);
    this.review();
    return waiter.promise as Promise<void>;
  }

  /** Answers the callers: with `failure` if that is given, or else if the verdict is in. */
  review(failure?: Error): void {
    const queue = this.#queue;
    for (let waiter = queue.first; waiter !== undefined; waiter = queue.first) {
      const verdict = failure ?? this.verdict();
      if (verdict === undefined) return;
      queue.remove(waiter);
      if (verdict === true) waiter.resolve(undefined);
      else waiter.reject(verdict);
      if (queue.size === 0) queue.stopTimer();
    }
  }
}
