import type { Seat } from './lease.js';
import type { Waiter, WaitTerms } from './wait-queue.js';

/** Where `acquire`, `lease` and `use` get resources from: a pool's engine or a balancer's router. */
export interface Source<T> {
  /** Lends a resource now if that keeps nobody waiting. */
  take(): Seat<T> | undefined;
  /** Queues a caller for whom `take` had nothing, or rejects it. */
  wait(waiter: Waiter, terms: WaitTerms | undefined): void;
  /** Hears that a task failed on a resource. Tells whether the resource's server is to blame. */
  blame(seat: Seat<T>, error: unknown): boolean;
}

/**
 * All that a pool knows of a balancer. The balancer's callers stay in the balancer's queue, so they keep their place
 * and deadline whichever pool serves them. It places claims on a pool to have resources checked or created.
 */
export interface Patron {
  /** The resources that it has asked this pool to get ready. */
  readonly claims: number;
  /**
   * Its caller who may have a resource of this pool now. `eager` offers one that has just been released, which
   * may also go to a caller for whom another pool is getting one ready.
   */
  next(eager: boolean): Waiter | undefined;
  /** The waiter from `next` is being served by this pool: take it out of the queue. */
  serve(waiter: Waiter): void;
  /** The pool's room, or its state, may have changed. */
  changed(): void;
  creationFailed(error: Error): void;
}
