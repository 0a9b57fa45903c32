import { moment, now, type Moment } from '../base/clock.js';
import { List } from '../base/list.js';
import type { DestroyReason, Loan, LoanOwner, LoanSlot } from './loan.js';
import type { Trace } from './waiter.js';

/** Where a resource is in its life. Before these it is being created, and after them it is gone. */
export type ResourceState = 'idle' | 'checking' | 'lent' | 'resetting' | 'destroying';

/** The share of `maxLifetime` that jitter may take off. */
export const LIFETIME_JITTER = 0.1;

/** A resource and what its pool knows about it. */
export class Slot<T> implements LoanSlot<T> {
  /** Only `Inventory` changes this. A new resource passes through `checking` without a check. */
  state: ResourceState = 'checking';
  previous: Slot<T> | undefined = undefined;
  next: Slot<T> | undefined = undefined;
  /** When it was last lent or released. */
  since: Moment = moment();
  uses = 0;
  /** Set when it must be destroyed in place of its next loan. */
  retireReason: DestroyReason | undefined = undefined;
  loan: Loan<T> | undefined = undefined;
  trace: Trace | undefined = undefined;
  /** The value of `uses` for the last loan that was reported as a leak. */
  leakedUse = 0;
  checkedAt = -Infinity;
  /** Settles when its `destroy` hook is over. */
  destruction: Promise<void> | undefined = undefined;
  unwatch: (() => void) | undefined = undefined;
  readonly createdAt = now();
  readonly expiresAt: number;
  readonly promise: Promise<T>;

  constructor(
    readonly owner: LoanOwner<T>,
    readonly resource: T,
    maxLifetime: number,
  ) {
    this.expiresAt =
      maxLifetime === 0 ? Infinity : this.createdAt + maxLifetime * (1 - Math.random() * LIFETIME_JITTER);
    this.promise = Promise.resolve(resource);
  }

  /** Sets `since` to this turn. Most stores would change nothing, and each costs a write barrier. */
  touch(): void {
    const turn = moment();
    if (this.since !== turn) this.since = turn;
  }

  /** When it was last known to work. */
  get provenAt(): number {
    return Math.max(this.since.start, this.checkedAt);
  }
}

function wrongState(actual: ResourceState, expected: ResourceState): Error {
  return new Error(`A resource cannot leave the state ${expected}: it is ${actual}`);
}

/** The resources of one pool, counted by state. Pure bookkeeping: it runs no hook and no timer. */
export class Inventory<T> {
  readonly slots = new Map<T, Slot<T>>();
  /** The longest idle is first. */
  readonly idle = new List<Slot<T>>();
  creating = 0;
  checking = 0;
  lent = 0;
  resetting = 0;
  destroying = 0;
  /** The part of `checking` that no caller asked for. */
  backgroundChecks = 0;

  /** The resources that exist and are not being destroyed. */
  get live(): number {
    return this.slots.size - this.destroying;
  }

  /** The same, and those being created. */
  get size(): number {
    return this.live + this.creating;
  }

  /** Everything that counts against `max`. */
  get total(): number {
    return this.slots.size + this.creating;
  }

  /** The checks in flight for callers. */
  get preparing(): number {
    return this.checking - this.backgroundChecks;
  }

  add(slot: Slot<T>): void {
    this.slots.set(slot.resource, slot);
    this.checking++;
  }

  /** `move` from `idle` to `lent`, small enough for V8 to inline. */
  lendIdle(slot: Slot<T>): void {
    this.idle.remove(slot);
    slot.state = 'lent';
    this.lent++;
  }

  /** The same from `lent` to `idle`. */
  shelveLent(slot: Slot<T>): void {
    this.lent--;
    slot.state = 'idle';
    this.idle.push(slot);
  }

  /** The one place where a resource changes state, but for the two short cuts above. */
  move(slot: Slot<T>, from: ResourceState, to: ResourceState): void {
    if (slot.state !== from || from === 'destroying') throw wrongState(slot.state, from);
    // Branches, because a table of counts keyed by state costs a slow lookup on every acquire.
    if (from === 'idle') this.idle.remove(slot);
    else if (from === 'lent') this.lent--;
    else if (from === 'checking') this.checking--;
    else this.resetting--;

    slot.state = to;
    if (to === 'idle') this.idle.push(slot);
    else if (to === 'lent') this.lent++;
    else if (to === 'checking') this.checking++;
    else if (to === 'resetting') this.resetting++;
    else this.destroying++;
  }

  /**
   * Moves a resource that has just gone idle back to where its last release put it: a check is not a use. The
   * search starts at `hint`, its old neighbour.
   */
  restorePlace(slot: Slot<T>, hint: Slot<T> | undefined): void {
    const { idle } = this;
    idle.remove(slot);
    let next = hint?.state === 'idle' ? hint : undefined;
    let previous = next === undefined ? idle.last : next.previous;
    for (; previous !== undefined && previous.since.start > slot.since.start; previous = next.previous) next = previous;
    idle.insertBefore(slot, next);
  }

  /** Forgets a resource that has been destroyed. */
  delete(slot: Slot<T>): void {
    this.slots.delete(slot.resource);
    this.destroying--;
  }

  /** The resources in one state, as a copy that is safe to change the pool under. */
  inState(state: ResourceState): Array<Slot<T>> {
    return [...this.slots.values()].filter((slot) => slot.state === state);
  }
}
