import createDebug from 'debug';
import { formatSpan, moment, now, type Moment } from '../base/clock.js';
import { backgroundCall, inBackground } from '../base/context.js';
import { emitSafely } from '../base/emitter.js';
import { LeakError, messageOf, TimeoutError, toError } from '../base/errors.js';
import type { Creator } from './creator.js';
import type { Inventory, Slot } from './inventory.js';
import type { DestroyReason } from './loan.js';
import type { Settings } from './options.js';
import type { WaitQueue } from './wait-queue.js';
import type { Waiter } from './waiter.js';

const debug = createDebug('spillway:pool');

/** The events that cost something on every loan, and so are worked out only once somebody listens. */
const LOAN_EVENTS = ['acquire', 'release', 'saturated', 'unsaturated', 'idle'] as const;

/** Hears what a pool does, for metrics. Times are milliseconds. */
export interface Observer {
  created(took: number): void;
  lent(slot: object, waited: number): void;
  returned(slot: object): void;
  timedOut(): void;
  leaked(): void;
}

/** The object whose events these are. */
export interface Emitter {
  listenerCount(event: string): number;
}

/** Everything that a pool tells the outside: events, debug lines, totals, and the wording of its timeouts and leaks. */
export class Reporter<T> {
  /** Whether anybody follows single loans. While not, the pool skips `lent`, `released` and `load`. */
  observed = debug.enabled;
  readonly observers = new Set<Observer>();
  readonly totals = { created: 0, destroyed: 0, acquired: 0, timeouts: 0, failures: 0, leaks: 0 };
  emitter!: Emitter;
  /** `#emit` for the events of every loan. */
  readonly #emitOften = backgroundCall((args: [string, T?]) => emitSafely(this.emitter, ...args));
  #saturated = false;
  #busy = false;
  #oldestLoan: { asOf: Moment; age: number } | undefined;

  constructor(
    private readonly settings: Settings<T>,
    private readonly inventory: Inventory<T>,
    private readonly queue: WaitQueue,
    private readonly creator: Pick<Creator<T>, 'failure' | 'quota'>,
  ) {}

  /** Call when a listener for `event` is about to be added, or with no event when `observers` has changed. */
  reconsider(event?: unknown): void {
    const { inventory, queue, emitter } = this;
    const was = this.observed;
    const heard = LOAN_EVENTS.some((each) => each === event || emitter.listenerCount(each) > 0);
    this.observed = heard || this.observers.size > 0 || debug.enabled;
    if (was) return;
    this.#saturated = inventory.lent >= this.settings.current.max;
    this.#busy = inventory.lent + queue.size > 0;
  }

  created(resource: T, took: number | undefined): void {
    this.totals.created++;
    debug('%s: created a resource', this.settings.label);
    if (took !== undefined) for (const observer of this.observers) observer.created(took);
    this.#emit('create', resource);
  }

  retired(slot: Slot<T>, reason: DestroyReason): void {
    this.totals.destroyed++;
    debug('%s: destroying a resource (%s)', this.settings.label, reason);
    for (const observer of this.observers) observer.returned(slot);
    this.#emit('destroy', slot.resource, reason);
  }

  queued(): void {
    if (debug.enabled) debug('%s: a caller waits; %d in the queue', this.settings.label, this.queue.size);
  }

  lent(slot: Slot<T>, waiter: Waiter | undefined): void {
    if (debug.enabled) debug('%s: lent a resource; %d on loan', this.settings.label, this.inventory.lent);
    for (const observer of this.observers) observer.lent(slot, waiter ? now() - waiter.since.start : 0);
    if (waiter === undefined) emitSafely(this.emitter, 'acquire', slot.resource);
    else if (this.emitter.listenerCount('acquire') > 0) this.#emitOften(['acquire', slot.resource]);
    this.load();
  }

  released(slot: Slot<T>): void {
    if (debug.enabled) debug('%s: got a resource back', this.settings.label);
    for (const observer of this.observers) observer.returned(slot);
    emitSafely(this.emitter, 'release', slot.resource);
  }

  /** Emits `saturated`, `unsaturated` and `idle` as they come true. */
  load(): void {
    const { inventory, queue } = this;
    const saturated = inventory.lent >= this.settings.current.max || (this.#saturated && queue.size > 0);
    if (saturated !== this.#saturated) {
      this.#saturated = saturated;
      this.#emitOften([saturated ? 'saturated' : 'unsaturated']);
    }
    const busy = inventory.lent + queue.size > 0;
    const wasBusy = this.#busy;
    this.#busy = busy;
    if (wasBusy && !busy) this.#emitOften(['idle']);
  }

  failed(error: unknown): void {
    this.totals.failures++;
    debug('%s: %s', this.settings.label, messageOf(error));
    this.#emit('fail', toError(error));
  }

  leaked(slot: Slot<T>, age: number): void {
    const { label, current: opts } = this.settings;
    const frames = slot.trace?.stack?.replace(/^.*\n/, '');
    let advice = 'The stack shows where it was acquired';
    if (frames === undefined && opts.leakTrace === false) advice = 'Set leakTrace to see where it was acquired';
    else if (frames === undefined) advice = 'Reports of loans from now on will show where they were acquired';
    const error = new LeakError(`${label}: a resource has been on loan for ${formatSpan(age)}. ${advice}`);
    error.stack = `LeakError: ${error.message}${frames === undefined ? '' : `\n${frames}`}`;
    this.queue.tracing = opts.leakTrace !== false;
    this.totals.leaks++;
    for (const observer of this.observers) observer.leaked();
    if (!this.#emit('leak', error, slot.resource)) process.emitWarning(error);
  }

  closed(): void {
    debug('%s: closed', this.settings.label);
    this.#emit('close');
  }

  timedOut(timeout: number): TimeoutError {
    this.totals.timeouts++;
    for (const observer of this.observers) observer.timedOut();
    return this.timeoutError('acquire', timeout);
  }

  /** The error for a call that has waited `timeout` milliseconds in vain. */
  timeoutError(call: string, timeout: number): TimeoutError {
    const message = `${this.settings.label}: ${call} timed out after ${formatSpan(timeout)}: ${this.obstacle()}`;
    debug('%s', message);
    return new TimeoutError('acquire', message, this.creator.failure);
  }

  /** Why the pool has nothing to lend. */
  obstacle(): string {
    const { inventory, creator } = this;
    const { lent, creating, checking, resetting, destroying } = inventory;
    const oldest = lent === 0 ? '' : `, the oldest for ${formatSpan(this.#oldestLoanAge())}`;
    if (lent >= this.settings.current.max) return `all ${lent} are lent${oldest}`;
    const counts = Object.entries({ creating, checking, resetting, destroying }).filter(([, count]) => count > 0);
    const states = [...counts.map(([state, count]) => `${count} ${state}`), `${lent} lent${oldest}`].join(', ');
    if (creator.failure !== undefined) return `cannot create a resource: ${messageOf(creator.failure)} (${states})`;
    return `${creator.quota?.obstacle() ?? 'no resource became ready'} (${states})`;
  }

  /** A scan, so it is done once for all the callers that time out together. */
  #oldestLoanAge(): number {
    if (this.#oldestLoan?.asOf !== moment()) {
      const since = this.inventory.inState('lent').reduce((at, slot) => Math.min(at, slot.since.end), now());
      this.#oldestLoan = { asOf: moment(), age: now() - since };
    }
    return this.#oldestLoan.age;
  }

  /** In no caller's async context: only an immediate `acquire`, and a `release`, belong to the call that is running. */
  #emit(event: string, ...args: unknown[]): boolean {
    return this.emitter.listenerCount(event) > 0 && inBackground(emitSafely, this.emitter, event, ...args);
  }
}
