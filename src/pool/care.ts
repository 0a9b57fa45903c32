import { now } from '../base/clock.js';
import type { Engine } from './engine.js';
import { TimeoutError } from '../base/errors.js';
import { callHook, checkFailed, isThenable, passes, withDeadline, type Hook } from '../base/hooks.js';
import type { Slot } from './inventory.js';

type Call<T> = (resource: T) => unknown;

/** Gives a hook the form `(resource) => answer or promise`. One that declares no callback has that form already. */
function adapt<T>(hook: Hook<T> | undefined): Call<T> | undefined {
  if (hook === undefined || hook.length < 2) return hook as Call<T> | undefined;
  return (resource) => callHook(hook, [resource]);
}

/** Runs `check`, `reset` and `destroy` on a pool's resources. A hook that answers at once costs no promise or timer. */
export class Care<T> {
  /** The checks in flight that no caller asked for. */
  inBackground = 0;
  readonly #engine: Engine<T>;
  readonly #check: Call<T> | undefined;
  readonly #reset: Call<T> | undefined;
  readonly #destroy: Call<T> | undefined;
  readonly #checkAfterIdle: number;
  /** Each cuts short the deadline of a check or reset in flight. */
  readonly #pending = new Map<Slot<T>, () => void>();

  constructor(engine: Engine<T>) {
    this.#engine = engine;
    this.#check = adapt(engine.opts.check);
    this.#reset = adapt(engine.opts.reset);
    this.#destroy = adapt(engine.opts.destroy);
    this.#checkAfterIdle = engine.opts.checkAfterIdle;
  }

  get resets(): boolean {
    return this.#reset !== undefined;
  }

  isCheckDue(slot: Slot<T>): boolean {
    return this.#check !== undefined && (this.#checkAfterIdle === 0 || now() - slot.provenAt >= this.#checkAfterIdle);
  }

  /**
   * Checks a resource in the state `checking`. `true` if it passed at once. Otherwise it is retired, or goes to the
   * engine's `offer` when it passes.
   */
  check(slot: Slot<T>, eager: boolean): boolean {
    const check = this.#check!;
    let answer: unknown;
    try {
      answer = check(slot.resource);
    } catch (error) {
      return this.#failed(slot, 'check', error);
    }
    if (answer === true && this.#checkAfterIdle === 0) return slot.state === 'checking';
    return this.#hear(slot, answer, eager);
  }

  #hear(slot: Slot<T>, answer: unknown, eager: boolean): boolean {
    if (!isThenable(answer)) return this.#judge(slot, answer);
    this.#await(slot, 'check', answer, (late) => this.#judge(slot, late) && this.#engine.offer(slot, eager));
    return false;
  }

  checkInBackground(slot: Slot<T>): void {
    this.#engine.inventory.move(slot, 'idle', 'checking');
    slot.checkedAt = now();
    if (this.check(slot, false)) return this.#engine.offer(slot, false);
    const cancel = this.#pending.get(slot);
    if (cancel === undefined) return;
    this.inBackground++;
    this.#pending.set(slot, () => {
      this.inBackground--;
      cancel();
    });
  }

  /** Resets a resource in the state `resetting`. `true` if that is done. Otherwise as for `check`, with `reuse`. */
  reset(slot: Slot<T>): boolean {
    const reset = this.#reset!;
    let answer: unknown;
    try {
      answer = reset(slot.resource);
    } catch (error) {
      return this.#failed(slot, 'reset', error);
    }
    if (!isThenable(answer)) return slot.state === 'resetting';
    this.#await(slot, 'reset', answer, () => this.#engine.reuse(slot, 'resetting'));
    return false;
  }

  /** Stops waiting for the resource's other hooks, and runs `destroy`. Never rejects. */
  async destroy(slot: Slot<T>): Promise<void> {
    const { label: owner, opts, reporter } = this.#engine;
    this.#forget(slot);
    try {
      const destroy = this.#destroy;
      const answer = destroy?.(slot.resource);
      if (isThenable(answer)) await withDeadline(answer, { owner, phase: 'destroy', timeout: opts.destructionTimeout });
    } catch (error) {
      reporter.failed(error);
    }
  }

  #judge(slot: Slot<T>, answer: unknown): boolean {
    if (!passes(answer)) return this.#failed(slot, 'check', checkFailed(this.#engine.label, answer));
    if (this.#checkAfterIdle > 0) slot.checkedAt = now();
    return slot.state === 'checking';
  }

  #await(slot: Slot<T>, phase: 'check' | 'reset', answer: PromiseLike<unknown>, then: (answer: unknown) => void): void {
    const engine = this.#engine;
    const race = new Promise((resolve, reject) => {
      answer.then(resolve, reject);
      if (slot.state === 'destroying') resolve(undefined);
      else this.#pending.set(slot, () => resolve(undefined));
    });
    const finish = (step: (outcome: unknown) => void) => (outcome: unknown) => {
      if (!this.#forget(slot)) return;
      engine.atOnce(() => step(outcome));
    };
    withDeadline(race, { owner: engine.label, phase, timeout: engine.opts.checkTimeout }).then(
      finish(then),
      finish((error) => {
        this.#failed(slot, phase, error);
        // The other idle resources may hang too, and a caller must not sit through their checks one by one.
        if (phase === 'check' && error instanceof TimeoutError) this.#checkAllIdle();
      }),
    );
  }

  #checkAllIdle(): void {
    for (const slot of this.#engine.inventory.inState('idle')) if (slot.state === 'idle') this.checkInBackground(slot);
  }

  /** Tells whether a hook was being waited for. */
  #forget(slot: Slot<T>): boolean {
    this.#pending.get(slot)?.();
    return this.#pending.delete(slot);
  }

  #failed(slot: Slot<T>, phase: 'check' | 'reset', error: unknown): false {
    void this.#engine.retire(slot, phase, error);
    this.#engine.reporter.failed(error);
    return false;
  }
}
