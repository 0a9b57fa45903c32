import type { Moment } from '../base/clock.js';
import type { HeapEntry } from '../base/heap.js';
import { abortSignal, duration, finite, type Readers } from '../base/input.js';
import type { PriorityList } from './priority-lists.js';

/** What a caller asked for, already checked. */
export interface AcquireSettings {
  /** Milliseconds; 0 is no deadline. The queue's own by default. */
  readonly timeout?: number;
  readonly priority?: number;
  readonly signal?: AbortSignal;
}

export const ACQUIRE_READERS: Readers<AcquireSettings> = { timeout: duration, signal: abortSignal, priority: finite };

/** The settings of a caller who may be queueing again. */
export interface WaitSettings extends AcquireSettings {
  /** The caller's earlier turn, whose place and deadline it keeps. */
  readonly resumes?: Waiter;
}

/** The stack of a caller, kept for a leak report. */
export interface Trace {
  stack?: string;
}

export function captureTrace(): Trace {
  const trace = {};
  Error.captureStackTrace(trace, captureTrace);
  return trace;
}

/** What only a caller with settings of its own, or a traced one, needs. Kept apart so that the usual waiter is small. */
export class WaiterExtras {
  list: PriorityList<Waiter> | undefined = undefined;
  deadline: HeapEntry<Waiter> | undefined = undefined;

  constructor(
    private readonly queue: { abandon(waiter: Waiter, reason: unknown): void },
    private readonly waiter: Waiter,
    readonly timeout: number,
    readonly signal: AbortSignal | undefined,
    readonly trace: Trace | undefined,
  ) {}

  abort(reason: unknown): void {
    this.queue.abandon(this.waiter, reason);
  }
}

/**
 * A caller in a `WaitQueue`. Take it out of the queue before settling it. That happens in the middle of a pool's
 * bookkeeping, so `resolve` and `reject` must call neither the pool nor any function of the user's. It is no base
 * class, because V8 does not inline the construction of a derived one.
 */
export interface Waiter {
  // These five belong to the queue.
  previous: Waiter | undefined;
  next: Waiter | undefined;
  extras: WaiterExtras | undefined;
  arrival: number;
  since: Moment;
  /** Whether the caller gets a `Loan`, and not the bare resource. */
  readonly wantsLease: boolean;
  resolve(value: unknown): void;
  reject(reason: unknown): void;
}

/** The `since` of a waiter that has not queued yet. */
export const NOT_QUEUED: Moment = { start: NaN, end: NaN };

export function priorityOf(waiter: Waiter): number {
  return waiter.extras?.list?.priority ?? 0;
}

/** Whether `waiter` is served before `other`, which may be in another queue. */
export function precedes(waiter: Waiter, other: Waiter): boolean {
  const lead = priorityOf(other) - priorityOf(waiter);
  return lead === 0 ? waiter.arrival < other.arrival : lead > 0;
}

type Resolve = (value: unknown) => void;
let lastResolve: Resolve | undefined;

/** One executor for all promises, and no `reject` kept: in a long queue, most time goes to the garbage collector. */
export function keepResolve(resolve: Resolve): void {
  lastResolve = resolve;
}

/** What `keepResolve` has just kept. It is let go, since it leads to the promise's value. */
export function takeResolve(): Resolve {
  const resolve = lastResolve!;
  lastResolve = undefined;
  return resolve;
}

/** A caller who waits on a promise. */
export class PromiseWaiter implements Waiter {
  previous: Waiter | undefined = undefined;
  next: Waiter | undefined = undefined;
  extras: WaiterExtras | undefined = undefined;
  arrival = 0;
  since = NOT_QUEUED;
  readonly promise = new Promise(keepResolve);
  readonly resolve = takeResolve();

  constructor(readonly wantsLease: boolean) {}

  reject(reason: unknown): void {
    this.resolve(Promise.reject(reason));
  }
}
