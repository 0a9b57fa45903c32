import { now } from '../base/clock.js';
import type { Demand } from './demand.js';
import type { Destroyer } from './destroyer.js';
import type { Inventory, ResourceState, Slot } from './inventory.js';
import { Loan } from './loan.js';
import type { Settings } from './options.js';
import type { Reporter } from './reporter.js';
import type { CheckPurpose, Validator } from './validator.js';
import { captureTrace, type Waiter } from './waiter.js';

/**
 * Matches a pool's callers to its resources. Every change ends in `dispatch`, or provably needs none. The rare cases
 * are in methods of their own, so that the rest is small enough for V8 to inline.
 */
export class Dispatcher<T> {
  readonly #lifo: boolean;
  /** Whether the options ask for nothing but a check to be done on a loan or a release. */
  readonly #plain: boolean;
  #dispatching = false;
  #dirty = false;
  #vettingForCaller = false;

  /** `afterRound` does what follows from a round of matching, such as creating what is still lacking. */
  constructor(
    private readonly settings: Settings<T>,
    private readonly inventory: Inventory<T>,
    private readonly demand: Demand,
    private readonly validator: Validator<T>,
    private readonly destroyer: Destroyer<T>,
    private readonly reporter: Reporter<T>,
    private readonly afterRound: () => void,
  ) {
    const { order, reset, maxUses, maxLifetime, minIdle } = settings.current;
    this.#lifo = order === 'lifo';
    this.#plain = reset === undefined && maxUses + maxLifetime + minIdle === 0;
  }

  /** Lends an idle resource to the caller who is running, if that keeps nobody waiting. */
  take(): Slot<T> | undefined {
    const { idle } = this.inventory;
    const slot = this.#lifo ? idle.last : idle.first;
    if (slot === undefined || this.demand.size > 0 || slot.retireReason !== undefined) return undefined;
    if (!this.#plain || this.validator.checks || this.reporter.observed) return this.#takeWithCare(slot);
    this.inventory.lendIdle(slot);
    this.#beginLoan(slot, undefined);
    return slot;
  }

  #takeWithCare(slot: Slot<T>): Slot<T> | undefined {
    const { maxLifetime, minIdle } = this.settings.current;
    if (maxLifetime === 0 && !this.validator.isCheckDue(slot)) this.inventory.lendIdle(slot);
    else if (!this.#vetForCaller(slot)) return undefined;
    this.#beginLoan(slot, undefined);
    return this.reporter.observed || minIdle > 0 || this.demand.size > 0 ? this.#announceTake(slot) : slot;
  }

  /** A caller who comes from a hook or listener meanwhile queues, or each unfit resource would deepen the stack. */
  #vetForCaller(slot: Slot<T>): boolean {
    if (this.#vettingForCaller) return false;
    this.#vettingForCaller = true;
    const fit = this.#vet(slot, 'idle', 'caller');
    this.#vettingForCaller = false;
    if (fit) this.inventory.move(slot, 'checking', 'lent');
    return fit;
  }

  /** Gives the slot, unless a listener has ended the loan or outdated the resource. */
  #announceTake(slot: Slot<T>): Slot<T> | undefined {
    const { uses } = slot;
    if (this.reporter.observed) this.reporter.lent(slot, undefined);
    if (this.settings.current.minIdle > 0 || this.demand.size > 0) this.dispatch();
    if (slot.state !== 'lent' || slot.uses !== uses) return undefined;
    if (slot.retireReason === undefined) return slot;
    this.release(slot);
    return undefined;
  }

  /** Takes back a resource in the state `lent`. */
  release(slot: Slot<T>): void {
    slot.loan = undefined;
    const sound = slot.retireReason === undefined && this.inventory.slots.size <= this.settings.current.max;
    if (!this.#plain || !sound || this.reporter.observed) return this.#releaseWithCare(slot);
    if (this.validator.checks) return this.#releaseToCheck(slot);
    const waiter = this.demand.shift(true);
    if (waiter !== undefined) this.#grant(slot, waiter);
    else this.#shelve(slot);
  }

  #shelve(slot: Slot<T>): void {
    slot.touch();
    this.inventory.shelveLent(slot);
    this.demand.notify();
  }

  #releaseToCheck(slot: Slot<T>): void {
    if (!this.demand.exists(true)) return this.#shelve(slot);
    slot.touch();
    if (this.#vet(slot, 'lent', 'eager')) this.#handOver(slot, 'checking', true);
    else this.dispatch();
  }

  #releaseWithCare(slot: Slot<T>): void {
    slot.touch();
    if (this.reporter.observed || this.validator.resets) this.#reset(slot);
    else if (!this.reuse(slot, 'lent')) this.dispatch();
  }

  #reset(slot: Slot<T>): void {
    const { validator } = this;
    this.inventory.move(slot, 'lent', 'resetting');
    if (this.reporter.observed) this.reporter.released(slot);
    if (this.#isFit(slot, 'resetting') && (!validator.resets || validator.reset(slot))) this.reuse(slot, 'resetting');
    this.dispatch();
  }

  /** Sends a returned resource to the next caller or to the idle list. `true` if that leaves nothing to dispatch. */
  reuse(slot: Slot<T>, from: ResourceState): boolean {
    if (!this.#isFit(slot, from)) return false;
    if (!this.validator.isCheckDue(slot) || !this.demand.exists(true)) this.#handOver(slot, from, true);
    else if (this.#vet(slot, from, 'eager')) this.#handOver(slot, 'checking', true);
    else return false;
    return true;
  }

  /** Takes a resource in the state `checking` that has passed, or is new. */
  offer(slot: Slot<T>, eager: boolean): void {
    if (this.#isFit(slot, 'checking')) this.#handOver(slot, 'checking', eager);
  }

  /** `offer` after a check that nobody asked for. To a caller whose own is under way, it would stop being spare. */
  offerSpare(slot: Slot<T>): void {
    if (this.demand.size >= this.inventory.preparing) this.offer(slot, false);
    else if (this.#isFit(slot, 'checking')) this.inventory.move(slot, 'checking', 'idle');
  }

  /** Offers the idle resources to callers for whom another pool is slow to get one ready. */
  offerIdle(): void {
    const { idle } = this.inventory;
    for (let offers = idle.size; offers > 0 && idle.last !== undefined && this.demand.exists(true); offers--) {
      const slot = idle.last;
      if (this.#vet(slot, 'idle', 'eager')) this.#handOver(slot, 'checking', true);
      else if (slot.state === 'checking') break;
    }
    this.dispatch();
  }

  /** Decides what happens next: serves waiters from the idle list, sheds what is over `max`, and ends the round. */
  dispatch(): void {
    this.#dirty = true;
    // Hooks and listeners may call back into the pool. The loop that is running picks their changes up.
    if (this.#dispatching) return;
    this.#dispatching = true;
    const { inventory, settings } = this;
    const { idle } = inventory;
    while (this.#dirty) {
      this.#dirty = false;
      while (idle.size > 0 && this.demand.size > inventory.preparing) {
        const slot = (this.#lifo ? idle.last : idle.first)!;
        if (this.#vet(slot, 'idle', 'queue')) this.#handOver(slot, 'checking', false);
      }
      while (idle.first !== undefined && inventory.live > settings.current.max) {
        void this.destroyer.retire(idle.first, 'surplus');
      }
      this.afterRound();
    }
    this.#dispatching = false;
  }

  /** Holds dispatching back until `change` is whole. */
  batch<V>(change: () => V): V {
    const outer = this.#dispatching;
    this.#dispatching = true;
    const result = change();
    this.#dispatching = outer;
    this.dispatch();
    return result;
  }

  #mayBeUnfit(slot: Slot<T>): boolean {
    return slot.retireReason !== undefined || this.settings.current.maxLifetime > 0;
  }

  /** Retires a resource that must not be lent again. `true` if it is still in the state `from`. */
  #isFit(slot: Slot<T>, from: ResourceState): boolean {
    const opts = this.settings.current;
    if (slot.state !== from) return false;
    let reason = slot.retireReason;
    if (opts.maxUses > 0 && slot.uses >= opts.maxUses) reason ??= 'uses';
    if (opts.maxLifetime > 0 && slot.expiresAt <= now()) reason ??= 'lifetime';
    if (this.inventory.live > opts.max) reason ??= 'surplus';
    if (reason !== undefined) void this.destroyer.retire(slot, reason);
    return reason === undefined;
  }

  /** Moves a resource to `checking`, and checks it if that is due. `true` if it may be lent now. */
  #vet(slot: Slot<T>, from: ResourceState, purpose: CheckPurpose): boolean {
    if (from === 'idle' && this.#mayBeUnfit(slot) && !this.#isFit(slot, from)) return false;
    this.inventory.move(slot, from, 'checking');
    if (!this.validator.isCheckDue(slot)) return true;
    return this.validator.check(slot, purpose) && (slot.retireReason === undefined || this.#isFit(slot, 'checking'));
  }

  /** Lends a sound resource to the first caller, the pool's own or a balancer's. With none, it goes idle. */
  #handOver(slot: Slot<T>, from: ResourceState, eager: boolean): void {
    const waiter = this.demand.shift(eager);
    if (waiter === undefined) {
      this.inventory.move(slot, from, 'idle');
      return this.demand.notify();
    }
    if (from !== 'lent') this.inventory.move(slot, from, 'lent');
    this.#grant(slot, waiter);
    if (this.reporter.observed) this.reporter.lent(slot, waiter);
  }

  #grant(slot: Slot<T>, waiter: Waiter): void {
    this.#beginLoan(slot, waiter);
    waiter.resolve(waiter.wantsLease ? new Loan(slot) : slot.resource);
  }

  #beginLoan(slot: Slot<T>, waiter: Waiter | undefined): void {
    slot.touch();
    slot.uses++;
    this.reporter.totals.acquired++;
    if (this.demand.queue.tracing) slot.trace = waiter === undefined ? captureTrace() : waiter.extras?.trace;
  }
}
