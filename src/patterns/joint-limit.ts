import { now } from '../base/clock.js';
import { precedes, type PoolBackend, type Slot } from '../pool/internal.js';

/** How many milliseconds a pool that has resources of its own waits before a busy pool must give one up for it. */
const PREEMPT_AFTER = 100;

/** What one pool counts for. */
interface Account<T> {
  readonly backend: PoolBackend<T>;
  /** Its resources in every state. */
  held: number;
  /** Its loans and its waiters, up to its own `max`. */
  wanted: number;
  /** The resources that it is being denied. */
  lacking: number;
}

/** One bound over the resources of many pools. It serves them in turn, and takes from one to make room for another. */
export class JointLimit<T> {
  #held = 0;
  #wanted = 0;
  #lacking = 0;
  /** The pools that lack resources, in turn. */
  readonly #blocked = new Set<Account<T>>();
  /** Those of them for which a resource was taken from a busy pool. They go first. */
  readonly #promised = new Set<Account<T>>();
  /** The resources that are not on loan, longest idle first. */
  readonly #unlent = new Set<Slot<T>>();
  /** The resources that are being destroyed to make room. */
  #evicting = 0;
  #reviewDue = false;

  constructor(private readonly max: number) {}

  /** Puts a new pool under the bound. `onEmpty` is called whenever that has no resources and no waiters. */
  add(backend: PoolBackend<T>, onEmpty: () => void): void {
    const { pool, inventory, queue } = backend;
    const account = { backend, held: 0, wanted: 0, lacking: 0 };
    const slotOf = (resource: T): Slot<T> => inventory.slots.get(resource)!;
    const removed = (resource: T): void => {
      this.#unlent.delete(slotOf(resource));
      this.#count(account, account.held);
    };
    pool.on('create', (resource) => void (pool.has(resource) && this.#unlent.add(slotOf(resource))));
    pool.on('acquire', removed).on('destroy', removed);
    pool.on('release', (resource) => this.#released(account, slotOf(resource)));
    backend.creator.quota = {
      request: (count) => {
        const granted = this.#request(account, count);
        if (inventory.total + queue.size === 0) onEmpty();
        return granted;
      },
      capacity: () => this.max - (this.#wanted - account.wanted),
      obstacle: () => (account.lacking > 0 || this.#wanted >= this.max ? this.#obstacle : undefined),
    };
  }

  get #obstacle(): string {
    return `all keys together are at max (${this.max})`;
  }

  /** A pool asks after every change, so this is also where it is counted. */
  #request(account: Account<T>, count: number): number {
    const blocked = this.#blocked;
    this.#count(account, account.backend.inventory.total);
    const others = blocked.size - Number(blocked.has(account));
    const isNext = count > 0 && (this.#next ?? account) === account;
    const granted = isNext ? Math.max(0, Math.min(count, this.max - this.#held, others > 0 ? 1 : count)) : 0;
    this.#count(account, account.held + granted);

    this.#lacking += count - granted - account.lacking;
    account.lacking = count - granted;
    if (granted > 0 || count === 0) {
      blocked.delete(account);
      this.#promised.delete(account);
    }
    if (count > granted) blocked.add(account);
    this.#reviewLater();
    return granted;
  }

  #count(account: Account<T>, held: number): void {
    const { pool, inventory, queue } = account.backend;
    const wanted = Math.min(pool.opts.max, inventory.lent + queue.size);
    this.#held += held - account.held;
    this.#wanted += wanted - account.wanted;
    account.held = held;
    account.wanted = wanted;
  }

  /** A busy pool hands a resource straight to its next caller, so it would never be idle for another to take. */
  #released(account: Account<T>, slot: Slot<T>): void {
    this.#unlent.add(slot);
    const own = account.backend.queue.first;
    if (own === undefined || this.#evicting >= this.#blocked.size) return;
    for (const other of this.#blocked) {
      const waiter = other.backend.queue.first;
      if (waiter === undefined || other === account || this.#promised.has(other)) continue;
      const empty = other.backend.inventory.size === 0;
      if ((empty || now() - waiter.since.end >= PREEMPT_AFTER) && precedes(waiter, own)) {
        this.#promised.add(other);
        return this.#evict(slot);
      }
      // The other empty ones came later still.
      if (empty) return;
    }
  }

  get #next(): Account<T> | undefined {
    return this.#promised.values().next().value ?? this.#blocked.values().next().value;
  }

  /** Later, because the pool that reports a change is in the middle of it. */
  #reviewLater(): void {
    if (this.#reviewDue || this.#blocked.size === 0) return;
    this.#reviewDue = true;
    queueMicrotask(() => {
      for (let turns = this.#lacking; turns > 0 && this.#held < this.max; turns--) this.#next?.backend.dispatch();
      for (const slot of this.#unlent) {
        if (this.#evicting >= this.#lacking) break;
        if (slot.state === 'idle') this.#evict(slot);
      }
      this.#reviewDue = false;
    });
  }

  #evict(slot: Slot<T>): void {
    this.#evicting++;
    void slot.owner.retire(slot, 'surplus').then(() => {
      this.#evicting--;
      this.#reviewLater();
    });
  }
}
