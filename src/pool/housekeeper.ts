import { backgroundTimer, now } from '../base/clock.js';
import type { Engine } from './engine.js';
import { LIFETIME_JITTER, type Slot } from './inventory.js';

/** Sweeps are at least this share of the shortest period apart, so that each serves many resources. */
const SPACING = 1 / 50;

/** A pool's one sweep: for leaks, idle and aged resources, and keep-alive checks. It runs while there are resources. */
export class Housekeeper<T> {
  readonly #engine: Engine<T>;
  /** Whatever happens after a sweep falls due no sooner than this, so loans and releases need not touch the timer. */
  readonly #horizon: number;
  #timer: NodeJS.Timeout | undefined;

  constructor(engine: Engine<T>) {
    const { leakDetectionThreshold, idleTimeout, keepAliveInterval, maxLifetime } = engine.opts;
    const periods = [leakDetectionThreshold, idleTimeout, keepAliveInterval, maxLifetime * (1 - LIFETIME_JITTER)];
    this.#engine = engine;
    this.#horizon = Math.min(...periods.filter((period) => period > 0));
  }

  start(delay = this.#horizon): void {
    if (delay < Infinity) this.#timer ??= backgroundTimer(() => this.#sweep(), delay);
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #sweep(): void {
    const { inventory } = this.#engine;
    const time = now();
    let next = time + this.#horizon;
    // The longest idle first, since those are the ones to shed.
    const idle = inventory.inState('idle').sort((a, b) => a.since.end - b.since.end);
    for (const slot of [...idle, ...inventory.inState('lent')]) {
      if (slot.state === 'idle') next = Math.min(next, this.#tendIdle(slot, time));
      else if (slot.state === 'lent') next = Math.min(next, this.#tendLent(slot, time));
    }
    for (const { expiresAt } of inventory.slots.values()) if (expiresAt > time) next = Math.min(next, expiresAt);
    this.#timer = undefined;
    if (inventory.live > 0) this.start(Math.max(next - time, this.#horizon * SPACING));
    this.#engine.dispatch();
  }

  /** Gives the time at which the resource next needs attention. */
  #tendIdle(slot: Slot<T>, time: number): number {
    const engine = this.#engine;
    const { inventory, opts } = engine;
    const spare = inventory.live > opts.min && inventory.idle.size + inventory.checking > opts.minIdle;
    const shedAt = spare && opts.idleTimeout > 0 ? slot.since.end + opts.idleTimeout : Infinity;
    const checkAt = opts.keepAliveInterval > 0 ? slot.provenAt + opts.keepAliveInterval : Infinity;
    if (slot.expiresAt <= time) void engine.retire(slot, 'lifetime');
    else if (shedAt <= time) void engine.retire(slot, 'idle');
    else if (checkAt <= time) engine.care.checkInBackground(slot);
    else return Math.min(shedAt, checkAt);
    return Infinity;
  }

  #tendLent(slot: Slot<T>, time: number): number {
    const threshold = this.#engine.opts.leakDetectionThreshold;
    if (threshold === 0 || slot.leakedUse === slot.uses) return Infinity;
    if (slot.since.end + threshold > time) return slot.since.end + threshold;
    slot.leakedUse = slot.uses;
    this.#engine.reporter.leaked(slot, time - slot.since.end);
    return Infinity;
  }
}
