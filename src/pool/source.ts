import type { Closing } from '../base/closing.js';
import { Loan, type LoanSlot } from './loan.js';
import { PromiseWaiter, type AcquireSettings, type Waiter, type WaitSettings } from './waiter.js';

/** Where `acquire`, `lease` and `use` get resources from: the inside of a pool, a balancer or a pattern. */
export interface ResourceSource<T> {
  readonly closing: Closing;
  /** Lends a resource now if that keeps nobody waiting. */
  take(): LoanSlot<T> | undefined;
  /** Queues a caller, or rejects it. */
  wait(waiter: Waiter, settings: WaitSettings | undefined): void;
  /** Hears that a task failed on a resource. Tells whether the resource's server is to blame. */
  blame(slot: LoanSlot<T>, error: unknown): boolean;
}

/** Borrows from `source`: the resource, or with `wantsLease` a `Loan`. */
export function borrow<T, V>(
  source: ResourceSource<T>,
  settings: AcquireSettings | undefined,
  wantsLease: boolean,
): Promise<V> {
  if (settings?.signal?.aborted) return Promise.reject(settings.signal.reason);
  const slot = source.take();
  if (slot !== undefined) return (wantsLease ? Promise.resolve(new Loan(slot)) : slot.promise) as Promise<V>;
  const waiter = new PromiseWaiter(wantsLease);
  source.wait(waiter, settings);
  return waiter.promise as Promise<V>;
}
