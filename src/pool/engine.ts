import { Care } from './care.js';
import { moment, now } from '../base/clock.js';
import { Closing, type PoolState } from '../base/closing.js';
import { Creator } from './creator.js';
import { ClosedError, QueueFullError } from '../base/errors.js';
import { Housekeeper } from './housekeeper.js';
import { Inventory, type DestroyReason, type ResourceState, type Slot } from './inventory.js';
import { Loan } from './lease.js';
import type { ResolvedPoolOptions, Settings } from './options.js';
import type { Pool } from './pool.js';
import { Readiness } from './readiness.js';
import { Reporter } from './reporter.js';
import type { Patron, Source } from './source.js';
import { Turnover } from './turnover.js';
import { captureTrace, WaitQueue, type Waiter, type WaitTerms } from './wait-queue.js';

/** The inside of a `Pool`: it matches callers to resources. Every change ends in `dispatch`, or provably needs none. */
export class Engine<T> implements Source<T> {
  pool!: Pool<T>;
  opts: ResolvedPoolOptions<T>;
  /** Starts every message about this pool. */
  readonly label: string;
  readonly inventory = new Inventory<T>();
  readonly queue: WaitQueue;
  readonly reporter = new Reporter(this);
  readonly creator = new Creator(this);
  readonly turnover = new Turnover(this);
  readonly care: Care<T>;
  readonly readiness: Readiness;
  readonly housekeeper: Housekeeper<T>;
  readonly closing = new Closing({ advance: () => this.dispatch(), force: () => this.#cutShort() });
  /** Replaced and never changed, so that it is safe to loop over. */
  patrons: readonly Patron[] = [];
  /** The sum of the patrons' claims. */
  claims = 0;
  readonly #settings: Settings<T>;
  #dispatching = false;
  #dirty = false;

  constructor(settings: Settings<T>) {
    this.#settings = settings;
    this.opts = settings.current;
    this.label = `Pool "${this.opts.name}"`;
    this.care = new Care(this);
    this.housekeeper = new Housekeeper(this);
    this.queue = new WaitQueue(this.opts.acquisitionTimeout, {
      timedOut: (timeout) => this.reporter.timedOut(timeout),
      abandoned: () => this.dispatch(),
    });
    this.queue.tracing = this.opts.leakTrace === true;
    this.readiness = new Readiness(
      this.opts.acquisitionTimeout,
      (timeout) => this.reporter.timeoutError('ready', timeout),
      () => (this.state === 'open' ? this.inventory.live >= this.opts.min || undefined : this.#closedError()),
    );
  }

  get state(): PoolState {
    return this.closing.state;
  }

  /** The resources that callers are waiting for. */
  get demand(): number {
    return this.queue.size + this.claims;
  }

  /** The checks in flight for callers. */
  get preparing(): number {
    return this.inventory.checking - this.care.inBackground;
  }

  /** How many more callers could be served without waiting for a release or a backoff. Below 0 when oversubscribed. */
  get room(): number {
    const { inventory, creator } = this;
    const unlent = this.opts.max - inventory.lent;
    if (creator.failure === undefined) return unlent - this.demand;
    return Math.min(unlent, inventory.idle.size + inventory.checking + (creator.backingOff ? 0 : 1)) - this.demand;
  }

  get awaitedByPatron(): boolean {
    return this.patrons.some((patron) => patron.next(false) !== undefined);
  }

  // Lending. The rare cases are in methods of their own, so that the rest is small enough for V8 to inline.

  take(): Slot<T> | undefined {
    const { inventory, opts } = this;
    const slot = opts.order === 'lifo' ? inventory.idle.last : inventory.idle.first;
    if (slot === undefined || this.queue.size + this.claims > 0 || this.closing.state !== 'open') return undefined;
    if (opts.maxLifetime === 0 && !this.care.isCheckDue(slot)) inventory.move(slot, 'idle', 'lent');
    else if (this.#vet(slot, 'idle', false)) inventory.move(slot, 'checking', 'lent');
    else return undefined;
    this.#beginLoan(slot, undefined);
    if (opts.minIdle > 0) this.dispatch();
    // A listener may have destroyed it.
    return slot.state === 'lent' ? slot : undefined;
  }

  /** `take`, going on to the next idle resource when one proves unfit. */
  tryTake(): Slot<T> | undefined {
    for (;;) {
      const { destroyed } = this.reporter.totals;
      const slot = this.take();
      if (slot !== undefined || destroyed === this.reporter.totals.destroyed) return slot;
    }
  }

  wait(waiter: Waiter, terms: WaitTerms | undefined): void {
    const { inventory, opts } = this;
    const usual =
      terms === undefined && this.closing.state === 'open' && this.queue.size + this.claims < opts.maxWaiting;
    if (!usual && this.#turnsAway(waiter, terms)) return;

    this.queue.add(waiter, terms);
    if (this.reporter.observed) this.reporter.queued();
    if (inventory.lent < opts.max) this.dispatch();
  }

  #turnsAway(waiter: Waiter, terms: WaitTerms | undefined): boolean {
    const { inventory, opts, label } = this;
    const wasQueued = terms?.resumes !== undefined && this.state === 'draining' && !this.closing.forced;
    if (this.state !== 'open' && !wasQueued) waiter.reject(this.#closedError());
    else if (terms?.signal?.aborted) waiter.reject(terms.signal.reason);
    else if (this.demand - Math.max(0, opts.max - inventory.lent) < opts.maxWaiting) return false;
    else
      waiter.reject(
        new QueueFullError(`${label}: the queue is at maxWaiting (${opts.maxWaiting}): ${this.reporter.obstacle()}`),
      );
    return true;
  }

  blame(): boolean {
    return false;
  }

  release(slot: Slot<T>): boolean {
    if (slot.state !== 'lent') return false;
    slot.loan = undefined;
    slot.since = moment();
    if (this.reporter.observed || this.care.resets) this.#reset(slot);
    else if (!this.reuse(slot, 'lent')) this.dispatch();
    return true;
  }

  #reset(slot: Slot<T>): void {
    this.inventory.move(slot, 'lent', 'resetting');
    if (this.reporter.observed) this.reporter.released(slot);
    if (this.#isFit(slot, 'resetting') && (!this.care.resets || this.care.reset(slot))) this.reuse(slot, 'resetting');
    this.dispatch();
  }

  /** Sends a returned resource to the next caller or to the idle list. `true` if that leaves nothing to dispatch. */
  reuse(slot: Slot<T>, from: ResourceState): boolean {
    if (!this.#isFit(slot, from)) return false;
    if (!this.#isAwaited(true)) this.#shelve(slot, from);
    else if (!this.care.isCheckDue(slot)) this.#handOver(slot, from, true);
    else if (this.#vet(slot, from, true)) this.#handOver(slot, 'checking', true);
    else return false;
    return this.closing.state === 'open';
  }

  /** Takes a resource in the state `checking` that has passed, or is new. */
  offer(slot: Slot<T>, eager: boolean): void {
    if (this.#isFit(slot, 'checking')) this.#handOver(slot, 'checking', eager);
  }

  /** Offers the idle resources to callers for whom another pool is slow to get one ready. */
  offerIdle(): void {
    const { idle } = this.inventory;
    for (let offers = idle.size; offers > 0 && idle.last !== undefined && this.#isAwaited(true); offers--) {
      const slot = idle.last;
      if (this.#vet(slot, 'idle', true)) this.#handOver(slot, 'checking', true);
      else if (slot.state === 'checking') break;
    }
    this.dispatch();
  }

  /** Decides what happens next: serves waiters from the idle list, starts creations, and ends a drain. */
  dispatch(): void {
    this.#dirty = true;
    // Hooks and listeners may call back into the pool. The loop that is running picks their changes up.
    if (this.#dispatching) return;
    this.#dispatching = true;
    const { inventory } = this;
    const { idle } = inventory;
    while (this.#dirty) {
      this.#dirty = false;
      while (idle.size > 0 && this.demand > this.preparing) {
        const slot = (this.opts.order === 'lifo' ? idle.last : idle.first)!;
        if (this.#vet(slot, 'idle', false)) this.#handOver(slot, 'checking', false);
      }
      while (idle.first !== undefined && inventory.live > this.opts.max) void this.retire(idle.first, 'surplus');
      this.creator.fill();
      this.readiness.review();
      for (const patron of this.patrons) patron.changed();
      if (this.reporter.observed) this.reporter.load();
      if (this.state === 'draining') this.#advanceDrain();
    }
    this.#dispatching = false;
  }

  #isAwaited(eager: boolean): boolean {
    if (this.queue.size > 0) return true;
    const { patrons } = this;
    for (let i = 0; i < patrons.length; i++) if (patrons[i]!.next(eager) !== undefined) return true;
    return false;
  }

  /** Retires a resource that must not be lent again. `true` if it is still in the state `from`. */
  #isFit(slot: Slot<T>, from: ResourceState): boolean {
    const { opts } = this;
    if (slot.state !== from) return false;
    let reason = slot.doom;
    if (opts.maxUses > 0 && slot.uses >= opts.maxUses) reason ??= 'uses';
    if (opts.maxLifetime > 0 && slot.expiresAt <= now()) reason ??= 'lifetime';
    if (this.inventory.live > opts.max) reason ??= 'surplus';
    if (reason !== undefined) void this.retire(slot, reason);
    return reason === undefined;
  }

  /** Moves a resource to `checking`, and checks it if that is due. `true` if it may be lent now. */
  #vet(slot: Slot<T>, from: ResourceState, eager: boolean): boolean {
    if (from === 'idle' && this.opts.maxLifetime > 0 && !this.#isFit(slot, from)) return false;
    this.inventory.move(slot, from, 'checking');
    if (!this.care.isCheckDue(slot)) return true;
    return this.care.check(slot, eager) && (slot.doom === undefined || this.#isFit(slot, 'checking'));
  }

  /** Lends a sound resource to the first caller, the pool's own or a patron's. With none, it goes idle. */
  #handOver(slot: Slot<T>, from: ResourceState, eager: boolean): void {
    let waiter = this.queue.first;
    let patron: Patron | undefined;
    const { patrons } = this;
    for (let i = 0; i < patrons.length; i++) {
      const rival = patrons[i]!.next(eager);
      if (rival === undefined || waiter?.precedes(rival)) continue;
      waiter = rival;
      patron = patrons[i];
    }
    if (waiter === undefined) return this.#shelve(slot, from);
    if (from !== 'lent') this.inventory.move(slot, from, 'lent');
    if (patron === undefined) this.queue.remove(waiter);
    else patron.serve(waiter);
    waiter.resolve(waiter.wantsLease ? new Loan(slot) : slot.resource);
    this.#beginLoan(slot, waiter);
  }

  #shelve(slot: Slot<T>, from: ResourceState): void {
    this.inventory.move(slot, from, 'idle');
    const { patrons } = this;
    for (let i = 0; i < patrons.length; i++) patrons[i]!.changed();
  }

  #beginLoan(slot: Slot<T>, waiter: Waiter | undefined): void {
    slot.since = moment();
    slot.uses++;
    this.reporter.totals.acquired++;
    if (this.queue.tracing) slot.trace = waiter === undefined ? captureTrace() : waiter.particulars?.trace;
    if (this.reporter.observed) this.reporter.lent(slot, waiter);
  }

  // Changes to the whole pool

  creationFailed(error: Error): void {
    if (!this.opts.faultTolerance) {
      const covered = this.preparing + this.inventory.creating;
      if (this.queue.size > covered) this.queue.reject(this.queue.first!, error);
      this.readiness.review(error);
    }
    this.reporter.failed(error);
    for (const patron of this.patrons) patron.creationFailed(error);
    this.dispatch();
  }

  retire(slot: Slot<T>, reason: DestroyReason, cause?: unknown): Promise<void> {
    return this.turnover.retire(slot, reason, cause);
  }

  resize(bounds: unknown): void {
    this.#settings.resize(bounds);
    this.opts = this.#settings.current;
    this.dispatch();
  }

  /** Holds dispatching back until `change` is whole. */
  atOnce<V>(change: () => V): V {
    const outer = this.#dispatching;
    this.#dispatching = true;
    const result = change();
    this.#dispatching = outer;
    this.dispatch();
    return result;
  }

  #cutShort(): void {
    this.queue.rejectAll(() => this.#closedError());
    this.creator.abort('was drained');
    this.atOnce(() => {
      this.turnover.revoke(new ClosedError('the pool was drained'));
      for (const slot of [...this.inventory.slots.values()]) void this.retire(slot, 'drained');
    });
  }

  #advanceDrain(): void {
    const { inventory } = this;
    if (this.demand > 0) return;
    while (inventory.idle.first !== undefined) void this.retire(inventory.idle.first, 'drained');
    if (inventory.total > 0) return;
    this.queue.stopTimer();
    this.creator.stop();
    this.housekeeper.stop();
    this.closing.finish();
    this.reporter.closed();
  }

  #closedError(): ClosedError {
    return new ClosedError(`${this.label} is ${this.state}`);
  }
}
