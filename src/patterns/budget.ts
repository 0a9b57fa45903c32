import { now } from '../base/clock.js';
import type { Engine } from '../pool/engine.js';
import type { Slot } from '../pool/inventory.js';

/** How many milliseconds a pool that has resources of its own waits before a busy pool must give one up for it. */
const PATIENCE = 100;

/** One bound over the resources of many pools. It serves them in turn, and takes from one to make room for another. */
export class Budget<T> {
  #used = 0;
  /** What each pool counts for in `#used`. */
  readonly #held = new Map<Engine<T>, number>();
  /** The pools that are held back, in turn, each with the number of resources that it lacks. */
  readonly #hungry = new Map<Engine<T>, number>();
  /** Those of them for which a resource was taken from a busy pool. They go first. */
  readonly #promised = new Set<Engine<T>>();
  #lacking = 0;
  /** The resources that are not on loan, longest idle first. */
  readonly #resting = new Set<Slot<T>>();
  /** The resources that are being destroyed to make room. */
  #evicting = 0;
  #reviewDue = false;

  constructor(private readonly max: number) {}

  /** Puts a new pool under the bound. `onEmpty` is called whenever that has no resources and no waiters. */
  govern(engine: Engine<T>, onEmpty: () => void): void {
    const slotOf = (resource: T): Slot<T> => engine.inventory.slots.get(resource)!;
    engine.pool.on('create', (resource) => void (engine.pool.has(resource) && this.#resting.add(slotOf(resource))));
    engine.pool.on('acquire', (resource) => this.#resting.delete(slotOf(resource)));
    engine.pool.on('destroy', (resource) => this.#resting.delete(slotOf(resource)));
    engine.pool.on('release', (resource) => this.#released(slotOf(resource)));
    engine.creator.quota = {
      request: (count) => {
        const granted = this.#request(engine, count);
        if (engine.inventory.total + engine.queue.size === 0) onEmpty();
        return granted;
      },
      obstacle: () => (this.#hungry.has(engine) ? `all keys together are at max (${this.max})` : undefined),
    };
  }

  /** A pool asks after every change, so this is also where the books are kept. */
  #request(engine: Engine<T>, count: number): number {
    this.#hold(engine, engine.inventory.total);
    const hungry = this.#hungry;
    const first = this.#next ?? engine;
    const others = hungry.size - Number(hungry.has(engine));
    const granted = first === engine ? Math.max(0, Math.min(count, this.max - this.#used, others > 0 ? 1 : count)) : 0;
    this.#hold(engine, engine.inventory.total + granted);

    this.#lacking += count - granted - (hungry.get(engine) ?? 0);
    if (granted > 0 || count === 0) {
      hungry.delete(engine);
      this.#promised.delete(engine);
    }
    if (count > granted) hungry.set(engine, count - granted);
    this.#reviewLater();
    return granted;
  }

  #hold(engine: Engine<T>, count: number): void {
    this.#used += count - (this.#held.get(engine) ?? 0);
    if (count === 0) this.#held.delete(engine);
    else this.#held.set(engine, count);
  }

  /** A busy pool hands a resource straight to its next caller, so it would never be idle for another to take. */
  #released(slot: Slot<T>): void {
    this.#resting.add(slot);
    const own = slot.engine.queue.first;
    if (own === undefined || this.#evicting >= this.#hungry.size) return;
    for (const engine of this.#hungry.keys()) {
      const waiter = engine.queue.first;
      if (waiter === undefined || engine === slot.engine || this.#promised.has(engine)) continue;
      const empty = engine.inventory.size === 0;
      if ((empty || now() - waiter.since.end >= PATIENCE) && waiter.precedes(own)) {
        this.#promised.add(engine);
        return this.#evict(slot);
      }
      // The other empty ones came later still.
      if (empty) return;
    }
  }

  get #next(): Engine<T> | undefined {
    return this.#promised.values().next().value ?? this.#hungry.keys().next().value;
  }

  /** Later, because the pool that reports a change is in the middle of it. */
  #reviewLater(): void {
    if (this.#reviewDue || this.#hungry.size === 0) return;
    this.#reviewDue = true;
    queueMicrotask(() => {
      for (let turns = this.#lacking; turns > 0 && this.#used < this.max; turns--) this.#next?.dispatch();
      for (const slot of this.#resting) {
        if (this.#evicting >= this.#lacking) break;
        if (slot.state === 'idle') this.#evict(slot);
      }
      this.#reviewDue = false;
    });
  }

  #evict(slot: Slot<T>): void {
    this.#evicting++;
    void slot.engine.retire(slot, 'surplus').then(() => {
      this.#evicting--;
      this.#reviewLater();
    });
  }
}
