import { now } from '../base/clock.js';
import { tellSafely } from '../base/emitter.js';
import type { Engine } from './engine.js';
import { messageOf, RevokedError } from '../base/errors.js';
import { Slot, type DestroyReason } from './inventory.js';
import { Loan } from './lease.js';
import { watchResource } from './resource-events.js';

/** The reasons for which a new resource's loss says nothing about its server. */
const POOL_DECISIONS: readonly DestroyReason[] = ['idle', 'lifetime', 'cleared', 'surplus', 'late', 'drained'];

/** How resources enter a pool and how they leave it. */
export class Turnover<T> {
  constructor(private readonly engine: Engine<T>) {}

  /** Takes in a resource that took `took` milliseconds to create. `outdated` if that began before a `clear`. */
  admit(resource: T, took: number, outdated: boolean): void {
    const { engine } = this;
    const slot = this.#register(resource);
    if (outdated || engine.closing.forced) slot.doom = outdated ? 'cleared' : 'drained';
    engine.housekeeper.start();
    engine.reporter.created(resource, took);
    engine.offer(slot, false);
    engine.dispatch();
  }

  /** Destroys what `create` delivered after its timeout or as a second answer. It never counts as live. */
  discard(resource: T): void {
    if (resource === undefined || resource === null || this.engine.inventory.slots.has(resource)) return;
    this.engine.reporter.created(resource, undefined);
    void this.retire(this.#register(resource), 'late');
  }

  /** Destroys a resource, whatever its state, once. Resolves when its slot is free; never rejects. */
  retire(slot: Slot<T>, reason: DestroyReason, cause?: unknown): Promise<void> {
    if (slot.destruction !== undefined) return slot.destruction;
    const { engine } = this;
    const { loan } = slot;
    slot.loan = undefined;
    engine.inventory.move(slot, slot.state, 'destroying');
    const stillborn = slot.uses === 0 && now() - slot.createdAt < engine.opts.backoff.max;
    if (stillborn && engine.state !== 'closed' && !POOL_DECISIONS.includes(reason)) engine.creator.rest();

    let done!: () => void;
    slot.destruction = new Promise((resolve) => (done = resolve));
    if (loan !== undefined) {
      const what = reason === 'revoked' ? 'the loan was revoked' : 'the resource on loan was destroyed';
      const why = cause === undefined ? '' : `: ${messageOf(cause)}`;
      Loan.lose(loan, new RevokedError(`${engine.label}: ${what}${why}`, cause), reason === 'revoked');
    }
    engine.reporter.retired(slot, reason);
    void engine.care.destroy(slot).then(() => {
      engine.inventory.delete(slot);
      tellSafely('Removing the listeners of a resource', () => slot.unwatch?.());
      done();
      engine.dispatch();
    });
    engine.dispatch();
    return slot.destruction;
  }

  /** Retires a resource that has failed by itself. `error` is reported, if there is one. */
  died(slot: Slot<T>, event: string, error?: unknown): void {
    if (slot.state === 'destroying') return;
    void this.retire(slot, 'died', error ?? new Error(`it emitted "${event}"`));
    if (error !== undefined) this.engine.reporter.failed(error);
  }

  /** Outdates every resource. Resolves when those that were not on loan are gone. */
  async clear(): Promise<void> {
    const { inventory, creator } = this.engine;
    creator.outdate();
    for (const slot of inventory.slots.values()) slot.doom ??= 'cleared';
    const unlent = [...inventory.inState('idle'), ...inventory.inState('checking')];
    await Promise.all(this.engine.atOnce(() => unlent.map((slot) => this.retire(slot, 'cleared'))));
  }

  /** Takes back the loans that `pick` chooses. */
  revoke(cause: unknown, pick: (slot: Slot<T>) => boolean = () => true): void {
    for (const slot of this.engine.inventory.inState('lent')) {
      if (slot.state === 'lent' && pick(slot)) void this.retire(slot, 'revoked', cause);
    }
  }

  #register(resource: T): Slot<T> {
    const { inventory, opts } = this.engine;
    const slot = new Slot(this.engine, resource, opts.maxLifetime);
    inventory.add(slot);
    const watch = (): unknown =>
      (slot.unwatch = watchResource(resource, opts.events, (event, error) => this.died(slot, event, error)));
    tellSafely('Listening to a resource', watch);
    return slot;
  }
}
