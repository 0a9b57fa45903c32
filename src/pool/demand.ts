import type { WaitQueue } from './wait-queue.js';
import { precedes, type Waiter } from './waiter.js';

/**
 * All that a pool knows of a balancer. The balancer's callers stay in the balancer's queue, so they keep their place
 * and deadline whichever pool serves them. It places claims on a pool to have resources checked or created.
 */
export interface PoolListener {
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

/** The callers who want a resource of one pool: those in its own queue, and those of its balancers. */
export class Demand {
  /** Replaced and never changed, so that it is safe to loop over. */
  listeners: readonly PoolListener[] = [];
  /** The resources that the listeners have asked the pool to get ready. */
  claims = 0;

  constructor(readonly queue: WaitQueue) {}

  /** The resources that callers are waiting for. */
  get size(): number {
    return this.queue.size + this.claims;
  }

  /** Whether anybody would take a resource now. */
  exists(eager: boolean): boolean {
    if (this.queue.size > 0) return true;
    const { listeners } = this;
    for (let i = 0; i < listeners.length; i++) if (listeners[i]!.next(eager) !== undefined) return true;
    return false;
  }

  /** Takes the caller to serve next out of whichever queue it is in. */
  shift(eager: boolean): Waiter | undefined {
    let waiter = this.queue.first;
    let listener: PoolListener | undefined;
    const { listeners } = this;
    for (let i = 0; i < listeners.length; i++) {
      const other = listeners[i]!.next(eager);
      if (other === undefined || (waiter !== undefined && precedes(waiter, other))) continue;
      waiter = other;
      listener = listeners[i];
    }
    if (listener !== undefined) listener.serve(waiter!);
    else if (waiter !== undefined) this.queue.remove(waiter);
    return waiter;
  }

  /** Tells the listeners that the pool's room or state may have changed. */
  notify(): void {
    const { listeners } = this;
    for (let i = 0; i < listeners.length; i++) listeners[i]!.changed();
  }
}
