import { backgroundTimer, now } from '../base/clock.js';
import type { Destroyer } from './destroyer.js';
import { LIFETIME_JITTER, type Inventory, type Slot } from './inventory.js';
import type { Settings } from './options.js';
import type { Reporter } from './reporter.js';
import type { Validator } from './validator.js';

/** Sweeps are at least this share of the shortest period apart, so that each serves many resources. */
const SPACING = 1 / 50;

/** A pool's one sweep: for leaks, idle and aged resources, and keep-alive checks. It runs while there are resources. */
export class Housekeeper<T> {
  /** Whatever happens after a sweep falls due no sooner than this, so loans and releases need not touch the timer. */
  readonly #horizon: number;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly settings: Settings<T>,
    private readonly inventory: Inventory<T>,
    private readonly validator: Validator<T>,
    private readonly destroyer: Destroyer<T>,
    private readonly reporter: Reporter<T>,
    private readonly changed: () => void,
  ) {
    const { leakDetectionThreshold, idleTimeout, keepAliveInterval, maxLifetime } = settings.current;
    const periods = [leakDetectionThreshold, idleTimeout, keepAliveInterval, maxLifetime * (1 - LIFETIME_JITTER)];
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
    const { inventory } = this;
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
    this.changed();
  }

  /** Gives the time at which the resource next needs attention. */
  #tendIdle(slot: Slot<T>, time: number): number {
    const { inventory, destroyer } = this;
    const opts = this.settings.current;
    const spare = inventory.live > opts.min && inventory.idle.size + inventory.checking > opts.minIdle;
    const shedAt = spare && opts.idleTimeout > 0 ? slot.since.end + opts.idleTimeout : Infinity;
    const checkAt = opts.keepAliveInterval > 0 ? slot.provenAt + opts.keepAliveInterval : Infinity;
    if (slot.expiresAt <= time) void destroyer.retire(slot, 'lifetime');
    else if (shedAt <= time) void destroyer.retire(slot, 'idle');
    else if (checkAt <= time) this.validator.checkIdle(slot);
    else return Math.min(shedAt, checkAt);
    return slot.state === 'destroying' ? Infinity : shedAt;
  }

  #tendLent(slot: Slot<T>, time: number): number {
    const threshold = this.settings.current.leakDetectionThreshold;
    if (threshold === 0 || slot.leakedUse === slot.uses) return Infinity;
    if (slot.since.end + threshold > time) return slot.since.end + threshold;
    slot.leakedUse = slot.uses;
    this.reporter.leaked(slot, time - slot.since.end);
    return Infinity;
  }
}
