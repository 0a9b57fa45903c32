import { unwatchAbort, watchAbort, type Abortable } from '../base/abort-watch.js';
import { afterTurn, LONGEST_DELAY, moment, now, type Moment } from '../base/clock.js';
import { Heap, type HeapEntry } from '../base/heap.js';
import { Lanes, type Lane } from './lanes.js';
import { List } from '../base/list.js';

/** What a caller asked for, already checked. */
export interface Terms {
  /** Milliseconds; 0 is no deadline. The queue's own by default. */
  readonly timeout?: number;
  readonly priority?: number;
  readonly signal?: AbortSignal;
}

/** The terms of a caller who may be queueing again. */
export interface WaitTerms extends Terms {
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

/** What only a caller with terms of its own, or a traced one, needs. Kept apart so that the usual waiter is small. */
class Particulars implements Abortable {
  lane: Lane | undefined = undefined;
  inDeadlines: HeapEntry<Waiter> | undefined = undefined;

  constructor(
    private readonly queue: WaitQueue,
    private readonly waiter: Waiter,
    readonly timeout: number,
    readonly signal: AbortSignal | undefined,
    readonly trace: Trace | undefined,
  ) {}

  get priority(): number {
    return this.lane?.priority ?? 0;
  }

  abort(reason: unknown): void {
    this.queue.abandon(this.waiter, reason);
  }
}

let arrivals = 0;

// One executor for all waiters, and no `reject` kept: in a long queue, most of the time goes to the garbage collector.
let lastResolve: (value: unknown) => void;
function keepResolve(resolve: typeof lastResolve): void {
  lastResolve = resolve;
}

/** A caller in a `WaitQueue`. Take it out of the queue before settling it. */
export class Waiter {
  previous: Waiter | undefined = undefined;
  next: Waiter | undefined = undefined;
  particulars: Particulars | undefined = undefined;
  arrival = arrivals++;
  since: Moment = moment();

  readonly promise = new Promise(keepResolve);
  readonly resolve = lastResolve;

  /** `wantsLease` is whether the caller gets a lease, and not the bare resource. */
  constructor(readonly wantsLease: boolean) {}

  reject(reason: unknown): void {
    this.resolve(Promise.reject(reason));
  }

  /** Whether this caller is served before `other`, which may be in another queue. */
  precedes(other: Waiter): boolean {
    const lead = (other.particulars?.priority ?? 0) - (this.particulars?.priority ?? 0);
    return lead === 0 ? this.arrival < other.arrival : lead > 0;
  }
}

/** What a queue needs from whoever owns it. */
export interface QueueOwner {
  /** The error for a waiter whose `timeout`, in milliseconds, has passed. */
  timedOut(timeout: number): unknown;
  /** Waiters have given up, by deadline or by signal. */
  abandoned(): void;
  /** Asked when a deadline falls due. Nobody times out until the queue's own timeout has passed since this time. */
  progressAt?(): number;
}

/**
 * Callers in order of priority and then arrival, with their deadlines and signals. Those on the default priority and
 * timeout are in a list, which is in deadline order too, so they cost O(1); the rest are in lanes by priority, and in a heap by deadline. One timer
 * serves all deadlines, and it keeps the process alive exactly while somebody waits.
 */
export class WaitQueue {
  size = 0;
  /** Whether to record each caller's stack. */
  tracing = false;
  readonly #usual = new List<Waiter>();
  readonly #lanes = new Lanes();
  readonly #deadlines = new Heap<Waiter>();
  readonly #timeout: number;
  readonly #owner: QueueOwner;
  #timer: NodeJS.Timeout | undefined;
  #timerDue = Infinity;
  #reviewDue = false;
  /** No deadline falls due before this time. */
  #extendedTo = -Infinity;

  /** `timeout` is the default, in milliseconds; 0 is no deadline. */
  constructor(timeout: number, owner: QueueOwner) {
    this.#timeout = timeout;
    this.#owner = owner;
  }

  /** An empty queue whose waiters time out when and as those of this one do. */
  sibling(abandoned: () => void): WaitQueue {
    return new WaitQueue(this.#timeout, { timedOut: (timeout) => this.#owner.timedOut(timeout), abandoned });
  }

  /** The waiter to serve next. */
  get first(): Waiter | undefined {
    const usual = this.#usual.first;
    if (this.size === this.#usual.size) return usual;
    const other = this.#lanes.first!;
    return usual?.precedes(other) ? usual : other;
  }

  /** Everybody, in the order in which they would be served. O(n log n). */
  inOrder(): Waiter[] {
    return [...this.#usual, ...this.#lanes].sort((a, b) => (a.precedes(b) ? -1 : 1));
  }

  /** The signal in `terms` must not be aborted yet. */
  add(waiter: Waiter, terms?: WaitTerms): void {
    if (terms === undefined && !this.tracing) this.#usual.push(waiter);
    else this.#addParticular(waiter, terms ?? {});
    this.size++;
    this.#reviewLater();
  }

  /** `waiter` must be in this queue. */
  remove(waiter: Waiter): void {
    if (waiter.particulars === undefined) this.#usual.remove(waiter);
    else this.#removeParticular(waiter, waiter.particulars);
    if (--this.size === 0) this.#reviewLater();
  }

  /** Takes `waiter` out and rejects it. */
  reject(waiter: Waiter, reason: unknown): void {
    this.remove(waiter);
    waiter.reject(reason);
  }

  /** `waiter` has given up. */
  abandon(waiter: Waiter, reason: unknown): void {
    this.reject(waiter, reason);
    this.#owner.abandoned();
  }

  /** Rejects everybody, each with an error of their own. */
  rejectAll(reason: () => unknown): void {
    while (this.size > 0) this.reject(this.first!, reason());
  }

  /** Drops the timer, which an empty queue otherwise keeps for its next waiter. */
  stopTimer(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#timerDue = Infinity;
  }

  #addParticular(waiter: Waiter, { timeout = this.#timeout, priority = 0, signal, resumes }: WaitTerms): void {
    if (resumes !== undefined) [waiter.arrival, waiter.since] = [resumes.arrival, resumes.since];
    const usual = priority === 0 && timeout === this.#timeout && resumes === undefined;
    const trace = this.tracing ? captureTrace() : undefined;
    const particulars = (waiter.particulars = new Particulars(this, waiter, timeout, signal, trace));
    if (signal !== undefined) watchAbort(signal, particulars);
    if (usual) return this.#usual.push(waiter);
    particulars.lane = this.#lanes.add(waiter, priority);
    if (timeout === 0) return;
    particulars.inDeadlines = this.#deadlines.add(waiter, Math.ceil((resumes?.since.end ?? now()) + timeout));
  }

  #removeParticular(waiter: Waiter, particulars: Particulars): void {
    if (particulars.lane === undefined) this.#usual.remove(waiter);
    else this.#lanes.remove(waiter, particulars.lane);
    if (particulars.inDeadlines !== undefined) this.#deadlines.remove(particulars.inDeadlines);
    if (particulars.signal !== undefined) unwatchAbort(particulars.signal, particulars);
  }

  /** Most waiters are served within the turn, so the timer is looked at once, after it. */
  #reviewLater(): void {
    if (this.#reviewDue) return;
    this.#reviewDue = true;
    afterTurn(this.#review);
  }

  get #usualDeadline(): number {
    const waiter = this.#usual.first;
    return waiter === undefined || this.#timeout === 0 ? Infinity : waiter.since.end + this.#timeout;
  }

  get #nextDeadline(): number {
    return Math.min(this.#usualDeadline, this.#deadlines.first?.rank ?? Infinity);
  }

  readonly #review = (): void => {
    this.#reviewDue = false;
    if (this.size === 0) return void this.#timer?.unref();
    const due = Math.max(this.#nextDeadline, this.#extendedTo);
    if (this.#timer !== undefined && this.#timerDue <= due) return void this.#timer.ref();
    this.stopTimer();
    this.#timerDue = due;
    this.#timer = setTimeout(this.#expire, Math.min(Math.max(1, Math.ceil(due - now())), LONGEST_DELAY));
  };

  readonly #expire = (): void => {
    this.stopTimer();
    const time = now();
    const before = this.size;
    this.#extendedTo = (this.#owner.progressAt?.() ?? -Infinity) + this.#timeout;
    for (let due = this.#nextDeadline; due <= time && this.#extendedTo <= time; due = this.#nextDeadline) {
      const waiter = due === this.#usualDeadline ? this.#usual.first! : this.#deadlines.first!.value;
      this.reject(waiter, this.#owner.timedOut(waiter.particulars?.timeout ?? this.#timeout));
    }
    if (this.size > 0) this.#reviewLater();
    if (this.size < before) this.#owner.abandoned();
  };
}
