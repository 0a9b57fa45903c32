// The one door to this folder: all that the rest of the library may use beside the public API.
import type { DestroyReason } from './inventory.js';
import { Loan, type Lease } from './lease.js';
import { engineOf, type Pool } from './pool.js';
import type { Observer } from './reporter.js';

export type { DestroyReason } from './inventory.js';
export type { Lease } from './lease.js';
export { POOL_ALIASES, POOL_READERS, Settings, type PoolOptions, type ResolvedPoolOptions } from './options.js';
export { Pool, type PoolStats } from './pool.js';
export { Readiness } from './readiness.js';
export type { Observer } from './reporter.js';

/** What the library may do to a pool and its users may not. Nothing here holds the process. */
export interface PoolControl<T> {
  /** Why the last creation failed, while creation is failing. */
  readonly creationFailure: Error | undefined;
  /** As `tryAcquire`, but gives a lease. */
  tryLease(): Lease<T> | undefined;
  /** Destroys a resource now, whatever its state. With the reason `revoked`, its borrower is told so. */
  retire(resource: T, reason: DestroyReason, cause?: unknown): void;
  /** Has a resource destroyed in place of its next loan. */
  retireAfterLoan(resource: T, reason: DestroyReason): void;
  /** The present loan of a resource is meant to be long, and is not to be reported as a leak. */
  excuseLoan(resource: T): void;
  /** Forgets that creation has been failing, so that the next is tried at once. */
  forgive(): void;
  /** Gives up the creations in flight and starts to drain. Resolves when the last loan is over. */
  close(): Promise<void>;
  /** Reports to `observer` until the returned function is called. */
  observe(observer: Observer): () => void;
}

/** `undefined` if `pool` is no pool. */
export function poolControl<T>(pool: Pool<T>): PoolControl<T>;
export function poolControl(pool: unknown): PoolControl<unknown> | undefined;
export function poolControl(pool: unknown): PoolControl<unknown> | undefined {
  const engine = engineOf(pool);
  if (engine === undefined) return undefined;
  const { slots } = engine.inventory;
  return {
    get creationFailure() {
      return engine.creator.failure;
    },
    tryLease() {
      const slot = engine.tryTake();
      return slot && new Loan(slot);
    },
    retire(resource, reason, cause) {
      const slot = slots.get(resource);
      if (slot !== undefined) void engine.retire(slot, reason, cause);
    },
    retireAfterLoan(resource, reason) {
      const slot = slots.get(resource);
      if (slot !== undefined) slot.doom ??= reason;
    },
    excuseLoan(resource) {
      const slot = slots.get(resource);
      if (slot !== undefined) slot.leakedUse = slot.uses;
    },
    forgive() {
      if (engine.creator.failure === undefined || engine.inventory.creating > 0) return;
      engine.creator.forgive();
      engine.dispatch();
    },
    close() {
      const drained = engine.closing.begin();
      engine.creator.abort('is no longer needed');
      return drained;
    },
    observe(observer) {
      engine.reporter.observers.add(observer);
      engine.reporter.reconsider();
      return () => {
        engine.reporter.observers.delete(observer);
        engine.reporter.reconsider();
      };
    },
  };
}
