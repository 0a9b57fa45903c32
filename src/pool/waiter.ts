import { moment, type Moment } from '../base/clock.js';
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

let arrivals = 0;

/**
 * A caller in a `WaitQueue`. Take it out of the queue before settling it. That happens in the middle of a pool's
 * bookkeeping, so `resolve` and `reject` must call neither the pool nor any function of the user's.
 */
export abstract class Waiter {
  previous: Waiter | undefined = undefined;
  next: Waiter | undefined = undefined;
  extras: WaiterExtras | undefined = undefined;
  arrival = arrivals++;
  since: Moment = moment();

  /** Whether the caller gets a `Loan`, and not the bare resource. */
  abstract readonly wantsLease: boolean;

  abstract resolve(value: unknown): void;

  abstract reject(reason: unknown): void;

  get priority(): number {
    return this.extras?.list?.priority ?? 0;
  }

  /** Whether this caller is served before `other`, which may be in another queue. */
  precedes(other: Waiter): boolean {
    const lead = other.priority - this.priority;
    return lead === 0 ? this.arrival < other.arrival : lead > 0;
  }
}

// One executor for all waiters, and no `reject` kept: in a long queue, most of the time goes to the garbage collector.
let lastResolve: (value: unknown) => void;
function keepResolve(resolve: typeof lastResolve): void {
  lastResolve = resolve;
}

/** A caller who waits on a promise. */
export class PromiseWaiter extends Waiter {
  readonly promise = new Promise(keepResolve);
  readonly #resolve = lastResolve;

  constructor(readonly wantsLease: boolean) {
    super();
  }

  resolve(value: unknown): void {
    this.#resolve(value);
  }

  reject(reason: unknown): void {
    this.#resolve(Promise.reject(reason));
  }
}
