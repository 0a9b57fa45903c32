import { now } from '../base/clock.js';
import { backgroundCall } from '../base/context.js';
import { TimeoutError } from '../base/errors.js';
import { callHook, checkFailed, isThenable, passes, withDeadline, type Hook } from '../base/hooks.js';
import type { Inventory, Slot } from './inventory.js';
import type { Settings } from './options.js';

type Call<T> = (resource: T) => unknown;

/** Gives a hook the form `(resource) => answer or promise`. One that declares no callback has that form already. */
function adapt<T>(hook: Hook<T> | undefined): Call<T> | undefined {
  if (hook === undefined || hook.length < 2) return hook as Call<T> | undefined;
  return (resource) => callHook(hook, [resource]);
}

/**
 * Whom a check is for: the caller who is running now, the first in the queue, or the same by an `eager` offer. Only
 * the first kind runs in the async context that it is started from.
 */
export type CheckPurpose = 'caller' | 'queue' | 'eager';

/** Where the outcomes go that `check` and `reset` cannot return. */
export interface ValidatorListener<T> {
  checked(slot: Slot<T>, eager: boolean): void;
  idleChecked(slot: Slot<T>): void;
  wasReset(slot: Slot<T>): void;
  failed(slot: Slot<T>, phase: 'check' | 'reset', error: unknown): void;
  /** Runs a late outcome as one change to the pool. */
  batch(change: () => void): void;
}

/** Runs `check` and `reset` on a pool's resources. A hook that answers at once costs no promise or timer. */
export class Validator<T> {
  readonly #check: Call<T> | undefined;
  readonly #checkInBackground: Call<T> | undefined;
  readonly #reset: Call<T> | undefined;
  readonly #checkAfterIdle: number;
  /** Each cuts short the deadline of a check or reset in flight. */
  readonly #pending = new Map<Slot<T>, () => void>();

  constructor(
    private readonly settings: Settings<T>,
    private readonly inventory: Inventory<T>,
    private readonly listener: ValidatorListener<T>,
  ) {
    this.#check = adapt(settings.current.check);
    this.#checkInBackground = this.#check && backgroundCall(this.#check);
    this.#reset = adapt(settings.current.reset);
    this.#checkAfterIdle = settings.current.checkAfterIdle;
  }

  get checks(): boolean {
    return this.#check !== undefined;
  }

  get resets(): boolean {
    return this.#reset !== undefined;
  }

  isCheckDue(slot: Slot<T>): boolean {
    return this.#check !== undefined && (this.#checkAfterIdle === 0 || now() - slot.provenAt >= this.#checkAfterIdle);
  }

  /** Checks a resource in the state `checking`. `true` if it passed at once; otherwise the listener hears. */
  check(slot: Slot<T>, purpose: CheckPurpose, passedLate?: () => void): boolean {
    const check = purpose === 'caller' ? this.#check! : this.#checkInBackground!;
    let answer: unknown;
    try {
      answer = check(slot.resource);
    } catch (error) {
      return this.#failed(slot, 'check', error);
    }
    if (answer === true && this.#checkAfterIdle === 0) return slot.state === 'checking';
    return this.#hear(slot, answer, purpose === 'eager', passedLate);
  }

  /** Checks an idle resource that nobody has asked for. It keeps its place, so that the spare ones still time out. */
  checkIdle(slot: Slot<T>): void {
    const { inventory } = this;
    const { next } = slot;
    const passed = (): void => {
      this.listener.idleChecked(slot);
      if (slot.state === 'idle') inventory.restorePlace(slot, next);
    };
    inventory.move(slot, 'idle', 'checking');
    slot.checkedAt = now();
    if (this.check(slot, 'queue', passed)) return passed();
    const cancel = this.#pending.get(slot);
    if (cancel === undefined) return;
    inventory.backgroundChecks++;
    this.#pending.set(slot, () => {
      inventory.backgroundChecks--;
      cancel();
    });
  }

  /** Resets a resource in the state `resetting`. `true` if that is done; otherwise the listener hears. */
  reset(slot: Slot<T>): boolean {
    const reset = this.#reset!;
    let answer: unknown;
    try {
      answer = reset(slot.resource);
    } catch (error) {
      return this.#failed(slot, 'reset', error);
    }
    if (!isThenable(answer)) return slot.state === 'resetting';
    this.#await(slot, 'reset', answer, () => this.listener.wasReset(slot));
    return false;
  }

  /** Stops waiting for a resource's hook. Tells whether one was being waited for. */
  cancel(slot: Slot<T>): boolean {
    this.#pending.get(slot)?.();
    return this.#pending.delete(slot);
  }

  #hear(slot: Slot<T>, answer: unknown, eager: boolean, passedLate: (() => void) | undefined): boolean {
    if (!isThenable(answer)) return this.#judge(slot, answer);
    const passed = passedLate ?? ((): void => this.listener.checked(slot, eager));
    this.#await(slot, 'check', answer, (late) => this.#judge(slot, late) && passed());
    return false;
  }

  #judge(slot: Slot<T>, answer: unknown): boolean {
    if (!passes(answer)) return this.#failed(slot, 'check', checkFailed(this.settings.label, answer));
    if (this.#checkAfterIdle > 0) slot.checkedAt = now();
    return slot.state === 'checking';
  }

  #await(slot: Slot<T>, phase: 'check' | 'reset', answer: PromiseLike<unknown>, then: (answer: unknown) => void): void {
    const race = new Promise((resolve, reject) => {
      if (slot.state === 'destroying') resolve(undefined);
      else this.#pending.set(slot, () => resolve(undefined));
      answer.then(resolve, reject);
    });
    const finish = (step: (outcome: unknown) => void) => (outcome: unknown) => {
      if (this.cancel(slot)) this.listener.batch(() => step(outcome));
    };
    withDeadline(race, { owner: this.settings.label, phase, timeout: this.settings.current.checkTimeout }).then(
      finish(then),
      finish((error) => {
        this.#failed(slot, phase, error);
        if (phase !== 'check' || !(error instanceof TimeoutError)) return;
        // The other idle resources may hang too, and a caller must not sit through their checks one by one.
        for (const other of [...this.inventory.idle]) if (other.state === 'idle') this.checkIdle(other);
      }),
    );
  }

  #failed(slot: Slot<T>, phase: 'check' | 'reset', error: unknown): false {
    this.listener.failed(slot, phase, error);
    return false;
  }
}
